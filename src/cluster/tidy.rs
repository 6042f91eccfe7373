//! Making a node's data fit to serve: at its first lease, and whenever its slots change.
//!
//! A *stray* is a key in a slot that is another node's. Files from before a reshard have some, and
//! so may a promoted replica. If they stayed, they would come back to life with their slot.

use std::{
    io,
    time::{Duration, Instant},
};

use tokio::time::{sleep, timeout};

use super::{Cluster, Refusal, View};
use crate::{
    keyspace::{Conditions, DbIndex, StripeIndex},
    persistence::{Persistence, Urgency},
    position::Position,
    slot::Slot,
};

const KEYS_PER_LOCK: usize = 256;
const DELAY_WHILE_HELD: Duration = Duration::from_millis(50);
const DELAY_AFTER_FAILURE: Duration = Duration::from_secs(5);
/// That delay doubles up to this, since each attempt may fill the disk of a node that serves.
const MAX_DELAY: Duration = Duration::from_secs(600);

enum Hitch {
    /// It has no lease, or its writes are paused.
    Held,
    Failed(io::Error),
}

impl View {
    fn is_foreign(&self, slot: Slot) -> bool {
        let is_arriving =
            || self.migration(slot).is_some_and(|it| it.target == self.my_id && it.is_importing);
        self.node(self.my_id).is_some_and(|me| me.primary.is_none())
            && self.owner(slot).is_some_and(|owner| owner != self.my_id)
            && !is_arriving()
    }
}

impl Cluster {
    /// The leader has granted a lease, so it has compared this node's data with the other copies.
    pub(super) async fn be_proven(&self) {
        self.is_granted.notify_one();
        self.keyspace.conditions.wait_until(|it| !it.contains(Conditions::UNPROVEN)).await;
    }

    pub(super) async fn keep_tidy(&self) {
        self.is_granted.notified().await;
        while let Err(error) = self.prove().await {
            tracing::error!("cannot take up the restored files, so no key is served yet: {error}");
            sleep(DELAY_AFTER_FAILURE).await;
        }
        let (mut views, mut delay) = (self.view.subscribe(), DELAY_AFTER_FAILURE);
        loop {
            views.mark_unchanged();
            match self.tidy_under_lease().await {
                Ok(()) => (delay, _) = (DELAY_AFTER_FAILURE, views.changed().await),
                Err(Hitch::Held) => sleep(DELAY_WHILE_HELD).await,
                Err(Hitch::Failed(error)) => {
                    tracing::error!("{error}");
                    sleep(delay).await;
                    delay = MAX_DELAY.min(2 * delay);
                }
            }
        }
    }

    async fn prove(&self) -> io::Result<()> {
        if self.persistence.is_restored() {
            if self.view().me.primary.is_some() {
                let why = "The restored data is not served, since this node is a replica";
                self.on_disk(|persistence| persistence.set_aside(why, Urgency::Now)).await?;
            }
            self.on_disk(Persistence::adopt_restored_files).await?;
        }
        self.lead_if_primary(&self.view(), &mut self.keyspace.lock_all().await);
        // If it cannot be done now, it is tried again while the node serves.
        let _ = self.delete_strays().await;
        let mut access = self.keyspace.lock_all().await;
        self.lead_if_primary(&self.view(), &mut access);
        self.keyspace.conditions.set(Conditions::UNPROVEN, false);
        Ok(())
    }

    /// Returns once this node holds no strays in the slot, so that it may be given that.
    pub(super) async fn be_tidy(&self, slot: Slot) -> Result<(), Refusal> {
        let attempts = async {
            loop {
                if self.has_lease(Instant::now()) && self.count_keys(slot).await == 0 {
                    return Ok(());
                }
                match self.tidy_under_lease().await {
                    Ok(()) => return Ok(()),
                    Err(Hitch::Held) => sleep(DELAY_WHILE_HELD).await,
                    Err(Hitch::Failed(error)) => return Err(error.to_string()),
                }
            }
        };
        let late = |_| format!("The node {} is not ready to take a slot; try again", self.id());
        timeout(self.timeout(), attempts).await.map_err(late)?
    }

    /// Without a lease, the view may be older than the data.
    async fn tidy_under_lease(&self) -> Result<(), Hitch> {
        self.has_lease(Instant::now()).then_some(()).ok_or(Hitch::Held)?;
        self.delete_strays().await
    }

    async fn delete_strays(&self) -> Result<(), Hitch> {
        let _turn = self.tidying.lock().await;
        let slots = self.slots_with_strays().await;
        if slots.is_empty() {
            return Ok(());
        }
        let why = format!("Keys in {} slots that are other nodes' must be deleted", slots.len());
        self.on_disk(move |persistence| persistence.set_aside(&why, Urgency::CanWait))
            .await
            .map_err(Hitch::Failed)?;
        for slot in slots {
            while self.delete_some_strays(slot).await? {
                tokio::task::yield_now().await;
            }
        }
        self.persistence.schedule_save_if_wanted();
        Ok(())
    }

    async fn slots_with_strays(&self) -> Vec<Slot> {
        let (view, mut found) = (self.view(), Vec::new());
        let foreign: Vec<Slot> =
            (0..).map_while(Slot::new).filter(|&slot| view.is_foreign(slot)).collect();
        for slots in foreign.chunk_by(|&a, &b| StripeIndex::of(a) == StripeIndex::of(b)) {
            let index = StripeIndex::of(slots[0]);
            let (access, view) = (self.keyspace.lock(index.into()).await, self.view());
            let has_keys = |slot| access.stripe(index).count_in(DbIndex::default(), slot) > 0;
            found.extend(slots.iter().filter(|&&slot| has_keys(slot) && view.is_foreign(slot)));
        }
        found
    }

    /// Tells whether there may be more.
    async fn delete_some_strays(&self, slot: Slot) -> Result<bool, Hitch> {
        let index = StripeIndex::of(slot);
        let mut access = self.keyspace.lock(index.into()).await;
        if !self.view().is_foreign(slot) {
            return Ok(false);
        }
        if access.conditions().intersects(Conditions::PASSIVE - Conditions::UNPROVEN) {
            return Err(Hitch::Held);
        }
        let items = access.stripe(index).items_from(DbIndex::default(), Position::new(slot, 0));
        let names: Vec<_> = items.take(KEYS_PER_LOCK).map(|(_, it)| it.name().to_vec()).collect();
        for name in &names {
            access.delete_regardless(name);
            self.keyspace.journal().record_deletion(0, name);
        }
        Ok(names.len() == KEYS_PER_LOCK)
    }

    /// Keeps the cluster's thread free meanwhile.
    pub(super) async fn on_disk(
        &self,
        work: impl FnOnce(&Persistence) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let persistence = self.persistence.clone();
        tokio::task::spawn_blocking(move || work(&persistence)).await?
    }
}
