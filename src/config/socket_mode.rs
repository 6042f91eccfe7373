//! `unixsocketperm`, the mode of the Unix socket, which is written in octal.

use super::{Config, parse};

pub fn get(config: &Config) -> Vec<u8> {
    format!("{:o}", config.access.socket_mode).into()
}

pub fn set(config: &mut Config, text: &[u8]) -> Result<(), String> {
    let mode = u32::from_str_radix(parse::text(text)?, 8).ok().filter(|&mode| mode <= 0o777);
    config.access.socket_mode = mode.ok_or("it must be an octal number up to 777")?;
    Ok(())
}
