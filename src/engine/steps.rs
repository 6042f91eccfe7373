//! Commands that change the cluster. Each waits for other nodes, so it holds no lock meanwhile, and
//! a transaction of them runs them in turn rather than as one.

use futures_util::future::BoxFuture;

use super::answer::Answer;
use crate::spec::{Error, Result};

/// It does nothing until it is awaited. It gives the text of a status, or of an error.
pub type Step = BoxFuture<'static, std::result::Result<String, String>>;

pub enum Steps {
    One(Step),
    Transaction(Vec<Result<Step>>),
}

impl Steps {
    pub async fn take(self) -> Answer {
        let (is_array, steps) = match self {
            Self::One(step) => (false, vec![Ok(step)]),
            Self::Transaction(steps) => (true, steps),
        };
        let mut statuses = Vec::new();
        for step in steps {
            statuses.push(async { step?.await.map_err(Error::other) }.await);
        }
        Answer::Stepped { is_array, statuses }
    }
}
