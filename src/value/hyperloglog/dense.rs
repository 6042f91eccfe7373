//! Six bits for each register. Four of them fill a group of three bytes, from its lowest bit up.

use super::REGISTER_COUNT;

const REGISTER_BITS: usize = 6;
const GROUP_BYTES: usize = 3;
const GROUP_REGISTERS: usize = 4;
pub const MAX_VALUE: u8 = (1 << REGISTER_BITS) - 1;
pub const BYTES: usize = REGISTER_COUNT / GROUP_REGISTERS * GROUP_BYTES;

pub fn values(body: &[u8]) -> impl Iterator<Item = u8> {
    body.as_chunks().0.iter().flat_map(|&group| unpack(group))
}

pub fn get(body: &[u8], index: usize) -> u8 {
    unpack(body.as_chunks().0[index / GROUP_REGISTERS])[index % GROUP_REGISTERS]
}

pub fn set(body: &mut [u8], index: usize, value: u8) {
    let group = &mut body.as_chunks_mut().0[index / GROUP_REGISTERS];
    let mut values = unpack(*group);
    values[index % GROUP_REGISTERS] = value;
    let [a, b, c, d] = values;
    *group = [a | b << 6, b >> 2 | c << 4, c >> 4 | d << 2];
}

fn unpack([low, middle, high]: [u8; GROUP_BYTES]) -> [u8; GROUP_REGISTERS] {
    let (b, c) = (low >> 6 | middle << 2, middle >> 4 | high << 4);
    [low & MAX_VALUE, b & MAX_VALUE, c & MAX_VALUE, high >> 2]
}
