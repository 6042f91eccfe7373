//! What the server asks of mimalloc, and knows of its pages.

mod mimalloc;
mod pages;

pub use mimalloc::{collect, purge, tune};
pub use pages::Pages;
