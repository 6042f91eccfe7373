//! Integers of any width, at any bit of a string. They are big-endian.

use std::ops::Range;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Signedness {
    Signed,
    Unsigned,
}

/// What becomes of a value that a field cannot hold.
#[derive(Clone, Copy)]
pub enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

/// Each of its values fits an `i64`.
#[derive(Clone, Copy)]
pub struct Field {
    signedness: Signedness,
    width: usize,
    offset: usize,
}

/// Enough for the nine bytes that a field can touch.
type Window = u128;

impl Field {
    /// At the start of the string. `width` is in bits.
    pub fn new(signedness: Signedness, width: usize) -> Option<Self> {
        let max_width = if signedness == Signedness::Signed { 64 } else { 63 };
        (1..=max_width).contains(&width).then_some(Self { signedness, width, offset: 0 })
    }

    /// `offset` is in bits, and at most `isize::MAX`.
    pub fn at(self, offset: usize) -> Self {
        Self { offset, ..self }
    }

    pub fn width(self) -> usize {
        self.width
    }

    pub fn signedness(self) -> Signedness {
        self.signedness
    }

    /// The bytes that it touches.
    pub fn bytes(self) -> Range<usize> {
        self.offset / 8..(self.offset + self.width).div_ceil(8)
    }

    /// The bits past the end are clear.
    pub fn read(self, text: &[u8]) -> i64 {
        self.wrap((self.window(text) >> self.bits_after()) as i128)
    }

    /// The field lies within the string.
    pub fn write(self, text: &mut [u8], value: i64) {
        let mask: Window = ((1 << self.width) - 1) << self.bits_after();
        let window = self.window(text) & !mask | (value as Window) << self.bits_after() & mask;
        let bytes = &mut text[self.bytes()];
        bytes.copy_from_slice(&window.to_be_bytes()[size_of::<Window>() - bytes.len()..]);
    }

    /// What is to be stored for `value`, if anything.
    pub fn fit(self, value: i128, overflow: Overflow) -> Option<i64> {
        let nearest = value.clamp(self.min(), self.min() + (1 << self.width) - 1);
        match overflow {
            Overflow::Wrap => Some(self.wrap(value)),
            Overflow::Saturate => Some(nearest as i64),
            Overflow::Fail => (nearest == value).then_some(nearest as i64),
        }
    }

    fn min(self) -> i128 {
        if self.signedness == Signedness::Signed { -1 << (self.width - 1) } else { 0 }
    }

    fn wrap(self, value: i128) -> i64 {
        (((value - self.min()) & ((1 << self.width) - 1)) + self.min()) as i64
    }

    fn window(self, text: &[u8]) -> Window {
        let byte = |index| text.get(index).copied().map_or(0, Window::from);
        self.bytes().fold(0, |window, index| window << 8 | byte(index))
    }

    /// In its last byte.
    fn bits_after(self) -> usize {
        self.bytes().end * 8 - self.offset - self.width
    }
}

#[cfg(test)]
mod tests {
    use super::{super::get, *};

    #[test]
    fn a_field_holds_its_extremes_and_leaves_its_neighbours_alone() {
        let kinds = [Signedness::Signed, Signedness::Unsigned];
        let fields = (0..=65).flat_map(|width| kinds.map(|kind| Field::new(kind, width))).flatten();
        for field in fields.flat_map(|field| (0..16).map(move |offset| field.at(offset))) {
            for (extreme, step) in [(i128::MIN, -1), (i128::MAX, 1)] {
                let value = field.fit(extreme, Overflow::Saturate).unwrap();
                let (before, mut text) = ([0xa5; 11], [0xa5; 11]);
                field.write(&mut text, value);
                assert_eq!(field.read(&text), value);
                let own = field.offset..field.offset + field.width;
                assert!((0..88).all(|it| own.contains(&it) || get(&text, it) == get(&before, it)));

                let beyond = i128::from(value) + step;
                assert_eq!(field.fit(beyond, Overflow::Fail), None);
                let opposite = field.fit(!extreme, Overflow::Saturate);
                assert_eq!(field.fit(beyond, Overflow::Wrap), opposite);
            }
        }
    }
}
