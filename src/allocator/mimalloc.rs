//! The calls into mimalloc that its crate does not wrap. None takes a pointer. They do no harm in a
//! program that has another allocator.
#![allow(unsafe_code)]

use libmimalloc_sys::{mi_collect, mi_option_set_default, mi_option_t};

/// The crate names neither. They are places in an `enum` of mimalloc 3.3, so Cargo.toml pins its version.
const PURGE_DELAY: mi_option_t = 15;
const PAGE_MAX_RECLAIM: mi_option_t = 41;

/// Comes before a second thread starts. A `MIMALLOC_` variable in the environment still wins.
pub fn tune() {
    let options = [
        // Otherwise a thread hoards half-empty pages, which others then free into but cannot use.
        (PAGE_MAX_RECLAIM, 8),
        // Otherwise whoever allocates gives a second's worth of free pages back in one go, which stalls an
        // event loop for tens of milliseconds. `purge` is called long before.
        (PURGE_DELAY, 10_000),
    ];
    for (option, value) in options {
        // SAFETY: it stores to a table of options, after checking the index. No other thread reads that yet.
        unsafe { mi_option_set_default(option, value) }
    }
}

/// Lets go of this thread's empty pages, those that other threads have emptied among them.
pub fn collect() {
    // SAFETY: it touches only free blocks, and any thread may call it at any time.
    unsafe { mi_collect(false) }
}

/// The same, and gives all free pages back to the system. That takes about 0.1 ms for each MB.
pub fn purge() {
    // SAFETY: as in `collect`.
    unsafe { mi_collect(true) }
}

#[cfg(test)]
mod tests {
    use libmimalloc_sys::mi_option_get;

    use super::*;

    #[test]
    fn the_options_are_where_they_are_expected() {
        // SAFETY: it reads the table of options, which no test changes.
        let get = |option| unsafe { mi_option_get(option) };
        assert_eq!([PURGE_DELAY, PAGE_MAX_RECLAIM, PAGE_MAX_RECLAIM + 1].map(get), [1000, -1, 32]);
    }
}
