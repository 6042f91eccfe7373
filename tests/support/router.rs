//! A cluster client that knows no map: it asks any node, and follows redirects.

use std::collections::HashMap;

use super::{Client, Value, wait_until};

pub struct Router {
    seeds: Vec<u16>,
    clients: HashMap<u16, Client>,
    turn: usize,
}

impl Router {
    pub fn new(seeds: Vec<u16>) -> Self {
        Self { seeds, clients: HashMap::new(), turn: 0 }
    }

    /// Tries until some node gives an answer that is no error, so a write may run twice.
    #[track_caller]
    pub fn call(&mut self, line: impl AsRef<str>) -> Value {
        let mut answer = None;
        wait_until(line.as_ref(), || {
            answer = self.try_call(line.as_ref()).map(|(_, reply)| reply);
            answer.is_some()
        });
        answer.unwrap()
    }

    /// Starts at the next seed. Returns the port that answered too.
    pub fn try_call(&mut self, line: &str) -> Option<(u16, Value)> {
        self.turn += 1;
        let (mut port, mut is_asking) = (self.seeds[self.turn % self.seeds.len()], false);
        for _ in 0..5 {
            if is_asking {
                self.call_at(port, "ASKING")?;
            }
            let reply = self.call_at(port, line)?;
            let Value::Error(error) = &reply else { return Some((port, reply)) };
            is_asking = error.starts_with("ASK ");
            if !is_asking && !error.starts_with("MOVED ") {
                assert!(
                    error.starts_with("CLUSTERDOWN")
                        || error.starts_with("TRYAGAIN")
                        || error.starts_with("LOADING"),
                    "{line}: {error}"
                );
                return None;
            }
            port = error.rsplit(':').next()?.parse().unwrap();
        }
        None
    }

    pub fn call_at(&mut self, port: u16, line: &str) -> Option<Value> {
        let mut client = self.clients.remove(&port).or_else(|| Client::connect(port).ok())?;
        let reply = client.try_call(line).ok()?;
        self.clients.insert(port, client);
        Some(reply)
    }
}
