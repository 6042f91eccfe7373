//! What the server asks of mimalloc, and knows of its pages.

mod mimalloc;
mod pages;
mod spares;

pub use mimalloc::{purge, tune};
pub use pages::Pages;
pub use spares::{block_with, recycle};

/// Lets go of this thread's spare blocks and empty pages. Whoever calls it does so every so often.
pub fn collect() {
    spares::clear();
    mimalloc::collect();
}
