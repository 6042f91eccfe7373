//! `notify-keyspace-events`: which changes to keys are announced, and on which channels.

use super::Config;

bitflags::bitflags! {
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct Events: u16 {
        const GENERIC = 1;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const SORTED_SET = 1 << 5;
        const EXPIRED = 1 << 6;
        const EVICTED = 1 << 7;
        const STREAM = 1 << 8;
        const MODULE = 1 << 9;
        const NEW = 1 << 10;
        /// A channel for each key, whose messages are events.
        const BY_KEY = 1 << 11;
        /// A channel for each event, whose messages are keys.
        const BY_EVENT = 1 << 12;
        const MISS = 1 << 13;
    }
}

/// A letter for each bit, from the lowest.
const LETTERS: &[u8] = b"g$lshzxetdnKEm";
/// What `A` stands for.
const USUAL: Events = Events::from_bits_retain(Events::NEW.bits() - 1);

pub(super) fn get(config: &Config) -> Vec<u8> {
    let is_usual = config.events.contains(USUAL);
    let rest = if is_usual { config.events - USUAL } else { config.events };
    let letters = rest.iter().map(|class| LETTERS[class.bits().trailing_zeros() as usize]);
    is_usual.then_some(b'A').into_iter().chain(letters).collect()
}

pub(super) fn set(config: &mut Config, text: &[u8]) -> Result<(), String> {
    let class = |letter: &u8| match LETTERS.iter().position(|known| known == letter) {
        Some(bit) => Some(Events::from_bits_retain(1 << bit)),
        None => (*letter == b'A').then_some(USUAL),
    };
    let events = text.iter().map(class).collect::<Option<_>>();
    config.events = events.ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")?;
    Ok(())
}
