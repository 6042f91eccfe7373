//! A request that has been put aside until what holds it up is over.

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;

use super::{
    hold::{Hold, IN_FLIGHT_POLL_INTERVAL, OTHER_NODE_POLL_INTERVAL, Place, Rank},
    slices::Deletion,
    state::Engine,
};
use crate::{acl::User, resp::OwnedArgs, spec::Spec};

pub struct Held {
    pub(super) hold: Hold,
    pub(super) command: &'static Spec,
    pub(super) args: OwnedArgs,
    /// Its client's, if that was let through and is held up again.
    pub(super) rank: Option<Rank>,
    /// Without this, nothing of the request has run.
    pub(super) begun: Option<Begun>,
}

/// A SCANDEL that was held up between two batches.
pub(super) struct Begun {
    pub deletion: Box<Deletion>,
    /// Whose rights the keys were chosen by.
    pub user: Arc<User>,
    pub worked: Duration,
}

impl Held {
    /// Completes when the request is to be tried again, with its place if it has waited in the line.
    pub(super) async fn wait(&self, engine: &Engine) -> Option<Place> {
        match self.hold {
            Hold::Pause(lane) => {
                let place = engine.line.join(lane, self.rank);
                place.wait_for_turn(&engine.keyspace).await;
                return Some(place);
            }
            Hold::KeyInFlight => sleep(IN_FLIGHT_POLL_INTERVAL).await,
            Hold::OtherNode => sleep(OTHER_NODE_POLL_INTERVAL).await,
        }
        None
    }
}
