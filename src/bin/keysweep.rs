//! The operator's tool.

fn main() -> std::process::ExitCode {
    keysweep::run_tool(std::env::args_os())
}
