//! Asking the system whether a peer has gone, without reading.

use std::os::fd::AsFd;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

#[cfg(target_os = "linux")]
const INTEREST: PollFlags = PollFlags::RDHUP;
/// macOS reports the end of input as `HUP`, but only to one who asks about input.
#[cfg(not(target_os = "linux"))]
const INTEREST: PollFlags = PollFlags::IN;

/// Whether the other end has closed, even if what it sent before that is still unread.
pub fn has_stopped_sending(socket: &impl AsFd) -> bool {
    let mut polled = [PollFd::new(socket, INTEREST)];
    poll(&mut polled, Some(&Timespec::default())) == Ok(1) && polled[0].revents() != PollFlags::IN
}

#[cfg(test)]
mod tests {
    use std::{io::Write, net::Shutdown, os::unix::net::UnixStream};

    use super::*;

    #[test]
    fn unread_input_is_no_hangup_and_hides_none() {
        let (ours, mut theirs) = UnixStream::pair().unwrap();
        assert!(!has_stopped_sending(&ours));
        theirs.write_all(b"PING\r\n").unwrap();
        assert!(!has_stopped_sending(&ours));
        theirs.shutdown(Shutdown::Write).unwrap();
        assert!(has_stopped_sending(&ours));
    }
}
