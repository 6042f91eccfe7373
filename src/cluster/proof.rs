//! How two nodes show each other that they know the cluster's secret, without sending it.
//!
//! Each sends a random number, and then a keyed hash of both numbers and of its role. The caller
//! goes first, so one who merely finds the port gets nothing to try guesses on.

use std::{io, time::Duration};

use ring::hmac;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::bus::Channel;
use crate::{config::Config, resp::Limits};

/// How long a caller has to prove itself.
pub const PATIENCE: Duration = Duration::from_secs(5);
const LIMITS: Limits =
    Limits { max_bulk_bytes: 1024, max_request_bytes: 2048, authenticated: false };

#[derive(Serialize, Deserialize)]
struct Nonce([u8; 16]);

/// Empty from a node that refuses the caller's.
#[derive(Serialize, Deserialize)]
struct Proof(Vec<u8>);

struct Transcript {
    caller: Nonce,
    callee: Nonce,
}

impl Transcript {
    fn text(&self, role: &[u8]) -> Vec<u8> {
        [role, &self.caller.0, &self.callee.0].concat()
    }

    fn sign(&self, role: &[u8], secret: &[u8]) -> Proof {
        Proof(
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), &self.text(role))
                .as_ref()
                .into(),
        )
    }

    fn is_signed(&self, role: &[u8], secret: &[u8], proof: &Proof) -> bool {
        hmac::verify(&hmac::Key::new(hmac::HMAC_SHA256, secret), &self.text(role), &proof.0).is_ok()
    }
}

impl Channel {
    pub async fn prove_as_caller(&mut self, config: &Config) -> io::Result<()> {
        let (secret, caller) = (secrets(config)[0], nonce()?);
        self.send(&caller, &[]).await?;
        let transcript = Transcript { caller, callee: self.receive(LIMITS).await?.0 };
        self.send(&transcript.sign(b"caller", secret), &[]).await?;
        let (proof, _) = self.receive(LIMITS).await?;
        transcript.is_signed(b"callee", secret, &proof).then_some(()).ok_or_else(mismatch)
    }

    pub async fn prove_as_callee(&mut self, config: &Config) -> io::Result<()> {
        let exchange = async {
            let transcript = Transcript { caller: self.receive(LIMITS).await?.0, callee: nonce()? };
            self.send(&transcript.callee, &[]).await?;
            let (proof, _) = self.receive(LIMITS).await?;
            let secret =
                secrets(config).into_iter().find(|it| transcript.is_signed(b"caller", it, &proof));
            let answer = secret.map_or(Proof(Vec::new()), |it| transcript.sign(b"callee", it));
            self.send(&answer, &[]).await?;
            secret.map(drop).ok_or_else(mismatch)
        };
        timeout(PATIENCE, exchange).await?
    }
}

/// Nodes with no secret have the empty one in common.
fn secrets(config: &Config) -> Vec<&[u8]> {
    Some(config.cluster_secrets()).filter(|it| !it.is_empty()).unwrap_or_else(|| vec![b""])
}

fn nonce() -> io::Result<Nonce> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(Nonce(bytes))
}

fn mismatch() -> io::Error {
    io::Error::new(
        io::ErrorKind::PermissionDenied,
        "the two nodes have no 'cluster-secret' in common",
    )
}
