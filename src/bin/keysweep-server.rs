//! The Keysweep server.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    keysweep::run(std::env::args_os().skip(1))
}
