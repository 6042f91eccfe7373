//! Keeping some of the process's file descriptors from clients.
//!
//! The system gives out the lowest number that is free. So as long as no client keeps one of the
//! highest numbers, that many are there for snapshots and for the other ports, whatever else is open.

use std::os::fd::{AsFd, AsRawFd};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// For files that are open for a while, such as a snapshot, and for the link to a primary.
const FOR_FILES: usize = 24;
/// Refused TLS clients, scrapes, callers of the cluster port yet to prove themselves, and nodes.
const KINDS_OF_GUEST: usize = 4;
/// What macOS is sure to grant. It may refuse more, or agree to more and not keep to it.
const MACOS_OPEN_MAX: u64 = 10_240;

/// How many the process may have open.
pub fn limit() -> usize {
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize)
}

/// Raises the limit as far as the system allows.
pub fn raise_limit() {
    let limits = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: raised(limits), ..limits });
}

/// `None` is no limit. Only on macOS can the hard limit be that.
fn raised(limits: Rlimit) -> Option<u64> {
    limits.maximum.or(limits.current.map(|current| current.max(MACOS_OPEN_MAX)))
}

/// How many connections of one kind that are no clients may be open at once.
pub fn guests_per_kind() -> usize {
    guests_under(limit())
}

fn guests_under(limit: usize) -> usize {
    (limit / 64).clamp(4, 64)
}

/// How many are not in the reserve.
pub fn unreserved() -> usize {
    let limit = limit();
    limit.saturating_sub(FOR_FILES + KINDS_OF_GUEST * guests_under(limit))
}

/// If so, a client must not keep it.
pub fn is_reserved(descriptor: impl AsFd) -> bool {
    descriptor.as_fd().as_raw_fd() as usize >= unreserved()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_rises_to_the_hard_one_or_else_to_what_macos_grants_and_never_falls() {
        let from = |current, maximum| raised(Rlimit { current, maximum });
        assert_eq!(from(Some(1024), Some(524_288)), Some(524_288));
        assert_eq!(from(Some(256), None), Some(10_240));
        assert_eq!(from(Some(60_000), None), Some(60_000));
        assert_eq!(from(None, None), None);
    }
}
