//! Running the commands of a log again.

use std::{
    fmt::Display,
    fs::{self, File},
    io::{self, Read, Seek, SeekFrom},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use memchr::{memchr, memmem};

use super::annotation::{Checker, parse_point};
use crate::{
    journal::History,
    persistence::{
        Executor, LoadError, Origin,
        files::about,
        load::{Header, Loader, Mode},
    },
    resp::{Limits, Parser},
};

const READ_BYTES: usize = 256 * 1024;

impl Loader<'_> {
    /// The first file may start with a snapshot. A torn tail is cut off the last that is not empty.
    pub(in crate::persistence) fn log(
        &mut self,
        paths: &[PathBuf],
        executor: &mut dyn Executor,
        mode: Mode,
    ) -> Result<Header, LoadError> {
        let (mut seed, mut point) = (None, Point::default());
        let size = |path: &PathBuf| fs::metadata(path).map(|it| it.len()).map_err(about(path));
        let sizes = paths.iter().map(size).collect::<io::Result<Vec<u64>>>()?;
        self.expect_bytes(sizes.iter().sum());
        for (index, (path, &size)) in paths.iter().zip(&sizes).enumerate() {
            let file = File::open(path).map_err(about(path))?;
            let mut magic = [0; 5];
            let has_snapshot =
                file.read_exact_at(&mut magic, 0).is_ok() && matches!(&magic, b"REDIS" | b"VALKE");
            let start = if index == 0 && (has_snapshot || path.extension() == Some("rdb".as_ref()))
            {
                let header = self.snapshot(&file, path.display(), mode)?;
                seed = header.seed;
                header.len
            } else {
                0
            };
            let sound = Replay::new(path, executor, &mut point, start).run(self, &file, size)?;
            if sound < size {
                let is_last = sizes[index + 1..].iter().all(|&later| later == 0);
                self.cut_torn_tail(path, sound, is_last)?;
            }
        }
        point.last.iter_mut().filter(|_| point.is_passed).for_each(History::pass);
        Ok(Header { seed, history: point.last, len: 0 })
    }

    fn cut_torn_tail(&self, path: &Path, sound: u64, is_last: bool) -> Result<(), LoadError> {
        let refuse = |advice| {
            Err(LoadError::at(path.display(), sound, "the last write is incomplete", advice))
        };
        if !is_last {
            return refuse(
                "The file is unchanged: later files build on it, so replace it from a backup",
            );
        }
        if !self.config.log.cuts_torn_tail {
            return refuse(
                "The file is unchanged: set 'aof-load-truncated yes' to cut that write off",
            );
        }
        tracing::warn!(
            "cutting an incomplete write off the end of {}, at offset {sound}",
            path.display()
        );
        let cut = |file: File| file.set_len(sound).and_then(|()| file.sync_all());
        Ok(File::options().write(true).open(path).and_then(cut).map_err(about(path))?)
    }
}

/// Where in the replication stream the log has come to.
#[derive(Default)]
struct Point {
    last: Option<History>,
    /// Commands have followed it.
    is_passed: bool,
}

struct Replay<'a> {
    point: &'a mut Point,
    path: &'a Path,
    executor: &'a mut dyn Executor,
    parser: Parser,
    checker: Checker,
    /// Of the next command.
    offset: u64,
    /// Where the last whole command or transaction ends.
    sound: u64,
}

impl<'a> Replay<'a> {
    fn new(
        path: &'a Path,
        executor: &'a mut dyn Executor,
        point: &'a mut Point,
        start: u64,
    ) -> Self {
        let checker = Checker::starting_at(start);
        Self {
            point,
            path,
            executor,
            parser: Parser::default(),
            checker,
            offset: start,
            sound: start,
        }
    }

    /// Returns the length of the file without its torn tail, if it has one.
    fn run(
        mut self,
        loader: &mut Loader<'_>,
        mut file: &File,
        size: u64,
    ) -> Result<u64, LoadError> {
        let end = end_before_zeros(file, self.offset, size).map_err(about(self.path))?;
        file.seek(SeekFrom::Start(self.offset))?;
        let (mut source, mut input, mut chunk) =
            (file.take(end - self.offset), Vec::new(), vec![0; READ_BYTES]);
        self.executor.restart(0).map_err(|problem| self.damage(self.sound, problem))?;
        while let len @ 1.. = loader.read(&mut source, &mut chunk).map_err(about(self.path))? {
            input.extend_from_slice(&chunk[..len]);
            let mut used = 0;
            while let Some(len) = self.step(&input[used..])? {
                used += len;
            }
            input.drain(..used);
        }
        if holds_a_command(&input) {
            return Err(
                self.damage(self.sound, "a length reaches past the commands that follow it")
            );
        }
        Ok(self.sound)
    }

    /// Takes the command or annotation that `input` starts with, and returns its length.
    fn step(&mut self, input: &[u8]) -> Result<Option<usize>, LoadError> {
        let len = match input.first() {
            None => None,
            Some(b'*') => {
                self.command(input).map_err(|problem| self.damage(self.sound, problem))?
            }
            Some(b'#') => self.annotation(input)?,
            Some(_) => return Err(self.damage(self.sound, "no command starts here")),
        };
        self.offset += len.unwrap_or(0) as u64;
        if !self.executor.is_in_transaction() {
            self.sound = self.offset;
        }
        Ok(len)
    }

    fn command(&mut self, input: &[u8]) -> Result<Option<usize>, String> {
        let Some(request) = self
            .parser
            .parse(input, Limits::NONE)
            .map_err(|it| it.to_string().escape_debug().to_string())?
        else {
            return Ok(None);
        };
        self.checker.add(&input[..request.len]);
        self.point.is_passed = true;
        self.executor.apply(request.args, Origin::Log).map(|()| Some(request.len))
    }

    fn annotation(&mut self, input: &[u8]) -> Result<Option<usize>, LoadError> {
        let Some(len) = memchr(b'\n', input).map(|newline| newline + 1) else { return Ok(None) };
        if !self.checker.annotation(&input[..len], self.offset + len as u64) {
            let problem = format!(
                "the bytes from here to offset {} do not match their checksum",
                self.offset
            );
            return Err(self.damage(self.checker.start, problem));
        }
        if let last @ Some(_) = parse_point(&input[..len]) {
            *self.point = Point { last, is_passed: false };
        }
        Ok(Some(len))
    }

    fn damage(&self, offset: u64, problem: impl Display) -> LoadError {
        let advice = format!(
            "The file is unchanged: replace it from a backup, or keep a copy and cut it to {offset} \
             bytes and any later increment to 0, which loses all later writes"
        );
        LoadError::at(self.path.display(), offset, problem, advice)
    }
}

/// After a power cut, a file may have grown by bytes that were never written. They read as zeros.
fn end_before_zeros(file: &File, start: u64, mut end: u64) -> io::Result<u64> {
    let mut block = [0; 4096];
    while end > start {
        let from = end.saturating_sub(block.len() as u64).max(start);
        let block = &mut block[..(end - from) as usize];
        file.read_exact_at(block, from)?;
        match block.iter().rposition(|&byte| byte != 0) {
            Some(last) => return Ok(from + last as u64 + 1),
            None => end = from,
        }
    }
    Ok(end)
}

/// A length that has been damaged looks like a torn write, but for the commands that it swallows.
fn holds_a_command(tail: &[u8]) -> bool {
    memmem::find(tail, b"\r\n#KS1").is_some()
        || memmem::find_iter(tail, b"\r\n*").any(|at| {
            Parser::default()
                .parse(&tail[at + 2..], Limits::NONE)
                .is_ok_and(|request| request.is_some_and(|it| !it.args.is_empty()))
        })
}
