//! The server log: where its lines go, and which of them.

use std::{
    fs::{self, File, Metadata},
    io::{self, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, fmt::writer::BoxMakeWriter, prelude::*, reload};

use super::StartError;
use crate::config::{Config, LogLevel};

/// Sets the process's subscriber, and leaves in `config` the means to change its level.
pub fn start(config: &mut Config) -> Result<(), StartError> {
    let writer = if config.log_file.as_os_str().is_empty() {
        BoxMakeWriter::new(io::stdout)
    } else {
        let path = config.dir.join(&config.log_file);
        let problem = StartError::about(format!("bad 'logfile': {}", path.display()));
        BoxMakeWriter::new(Mutex::new(LogFile { file: open(&path).map_err(problem)?, path }))
    };
    let (filter, control) = reload::Layer::new(filter_for(config.log_level));
    tracing_subscriber::fmt()
        .with_max_level(LevelFilter::TRACE)
        .with_target(false)
        .with_writer(writer)
        .log_internal_errors(false)
        .finish()
        .with(filter)
        .try_init()
        .map_err(io::Error::other)
        .map_err(StartError::about("cannot log"))?;
    config.set_log_level = Some(Arc::new(move |level| _ = control.reload(filter_for(level))));
    Ok(())
}

fn filter_for(level: LogLevel) -> Targets {
    // openraft reports every call to a node that is down.
    let for_raft = if level == LogLevel::Debug { LevelFilter::INFO } else { LevelFilter::OFF };
    Targets::new().with_target("openraft", for_raft).with_default(match level {
        LogLevel::Debug => LevelFilter::TRACE,
        LogLevel::Verbose => LevelFilter::DEBUG,
        LogLevel::Notice => LevelFilter::INFO,
        LogLevel::Warning => LevelFilter::WARN,
        LogLevel::Nothing => LevelFilter::OFF,
    })
}

/// Each line goes to whichever file has the name by then, so a rotation needs no signal. The file
/// stays open in between, and gets the line if no other can be opened.
struct LogFile {
    path: PathBuf,
    file: File,
}

impl Write for LogFile {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let identity = |found: io::Result<Metadata>| found.ok().map(|it| (it.dev(), it.ino()));
        if identity(fs::metadata(&self.path)) != identity(self.file.metadata())
            && let Ok(file) = open(&self.path)
        {
            self.file = file;
        }
        self.file.write(line)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

fn open(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(path)
}
