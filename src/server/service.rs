//! Getting on with what starts the server: a shell that wants it in the background, or systemd.

use std::{
    env,
    ffi::OsString,
    fs::{self, File},
    io::{self, Read, Write},
    os::unix::net::{SocketAddr, UnixDatagram},
    process::{self, Command, Stdio},
};

use crate::config::ServiceConfig;

/// Set for the copy of the program that goes on in the background.
const DAEMON_VARIABLE: &str = "KEYSWEEP_DAEMON";
/// That copy's last words on its standard error once it has loaded. Silence could mean that it has died.
const READY: &str = "\0ready";

fn systemd_socket(config: &ServiceConfig) -> Option<OsString> {
    env::var_os("NOTIFY_SOCKET").filter(|_| config.tells_systemd)
}

pub fn must_detach(config: &ServiceConfig) -> bool {
    config.is_daemon && systemd_socket(config).is_none() && env::var_os(DAEMON_VARIABLE).is_none()
}

/// Starts the program again, and waits until that is ready or says why it is not.
pub fn detach(args: &[OsString]) -> io::Result<()> {
    let mut command = Command::new(env::current_exe()?);
    command.args(args).env(DAEMON_VARIABLE, "1");
    let mut daemon =
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn()?;
    let mut complaint = String::new();
    daemon.stderr.take().map(|mut pipe| pipe.read_to_string(&mut complaint)).transpose()?;
    if complaint.ends_with(READY) {
        return Ok(());
    }
    let status = daemon.wait()?;
    Err(io::Error::other(match complaint.trim().trim_start_matches("keysweep-server: ") {
        "" => format!("the server ended before it was ready ({status})"),
        complaint => complaint.to_owned(),
    }))
}

/// Dropping it removes the file with the process id.
pub struct Service(ServiceConfig);

impl Service {
    pub fn begin(config: ServiceConfig) -> Self {
        if !config.pid_file.as_os_str().is_empty()
            && let Err(error) = fs::write(&config.pid_file, format!("{}\n", process::id()))
        {
            tracing::warn!("cannot write the pidfile {}: {error}", config.pid_file.display());
        }
        Self(config)
    }

    pub fn announce_ready(&self) -> io::Result<()> {
        if let Some(name) = systemd_socket(&self.0) {
            let address = match name.as_encoded_bytes() {
                #[cfg(target_os = "linux")]
                [b'@', rest @ ..] => {
                    <SocketAddr as std::os::linux::net::SocketAddrExt>::from_abstract_name(rest)
                }
                _ => SocketAddr::from_pathname(name),
            };
            UnixDatagram::unbound()?.send_to_addr(b"READY=1\n", &address?)?;
        } else if self.0.is_daemon {
            rustix::process::setsid()?;
            let nowhere = File::create("/dev/null")?;
            // The starter may be gone, which is no reason to stop.
            let _ = io::stderr().write_all(READY.as_bytes());
            // This closes the pipe that `detach` reads.
            rustix::stdio::dup2_stderr(nowhere)?;
        }
        Ok(())
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        if fs::read_to_string(&self.0.pid_file)
            .is_ok_and(|id| id.trim() == process::id().to_string())
        {
            let _ = fs::remove_file(&self.0.pid_file);
        }
    }
}
