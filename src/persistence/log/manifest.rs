//! The list of the log's files: a line `file <name> seq <number> type <b or i>` for each.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::PathBuf,
};

use crate::{
    config::Config,
    number::parse_integer,
    persistence::{
        Growth, Ledger,
        files::{self, about, if_present},
    },
    resp::split_words,
};

/// The whole of a manifest that lists nothing. It tells leftovers from files that have lost theirs.
const NOTHING_YET: &str = "# The first base is being written.\n";

pub struct Manifest {
    folder: PathBuf,
    /// What the names of the files start with.
    stem: String,
    base: Option<Part>,
    increments: Vec<Part>,
}

#[derive(Clone)]
pub struct Part {
    name: String,
    number: i64,
}

impl Manifest {
    /// An empty one if there is no log.
    pub fn read(config: &Config) -> io::Result<Self> {
        let (folder, stem) = (files::log_folder(config), config.log.file_name.clone());
        let mut manifest = Self { folder, stem, base: None, increments: Vec::new() };
        let path = manifest.own_path();
        let problem = match if_present(fs::read(&path)).map_err(about(&path))? {
            Some(text) => manifest.parse(&text).err(),
            None => manifest
                .unlisted()?
                .first()
                .map(|name| format!("it is missing, but {name} is there")),
        };
        let advice =
            "Nothing is changed: restore it, or move the folder away to start without the log";
        problem.map_or(Ok(manifest), |it| {
            Err(about(&path)(io::Error::other(format!("{it}. {advice}"))))
        })
    }

    fn parse(&mut self, text: &[u8]) -> Result<(), String> {
        let mut offset = 0;
        for line in text.split_inclusive(|&byte| byte == b'\n') {
            if !line.starts_with(b"#") && !line.trim_ascii().is_empty() {
                self.parse_line(line).ok_or(format!("the line at offset {offset} is not valid"))?;
            }
            offset += line.len();
        }
        if self.paths().is_empty() && text != NOTHING_YET.as_bytes() {
            return Err("it lists no file".to_owned());
        }
        Ok(())
    }

    fn parse_line(&mut self, line: &[u8]) -> Option<()> {
        let words = split_words(line)?;
        let field = |name: &str| {
            Some(&words.as_chunks().0.iter().find(|[key, _]| key == name.as_bytes())?[1][..])
        };
        let name =
            String::from_utf8(field("file")?.to_vec()).ok().filter(|name| !name.contains('/'))?;
        let number = parse_integer(field("seq")?).filter(|&number| number < i64::MAX)?;
        match field("type")? {
            b"b" if self.base.is_none() => self.base = Some(Part { name, number }),
            b"i" if self.increments.last().is_none_or(|last| last.number < number) => {
                self.increments.push(Part { name, number });
            }
            // A file that Redis was about to delete.
            b"h" => {}
            _ => return None,
        }
        Some(())
    }

    pub fn write(&self) -> io::Result<()> {
        let line = |part: &Part, kind: char| {
            let escaped = part.name.as_bytes().escape_ascii().to_string();
            let name = if escaped == part.name && !escaped.contains(' ') {
                escaped
            } else {
                format!("\"{escaped}\"")
            };
            format!("file {name} seq {} type {kind}\n", part.number)
        };
        let increments = self.increments.iter().map(|part| line(part, 'i'));
        let text: String = self.base.iter().map(|part| line(part, 'b')).chain(increments).collect();
        let text = if text.is_empty() { NOTHING_YET } else { &text };
        files::replace(&self.own_path(), |mut file| file.write_all(text.as_bytes()))
    }

    /// In the order of loading.
    pub fn paths(&self) -> Vec<PathBuf> {
        self.base.iter().chain(&self.increments).map(|part| self.path(part)).collect()
    }

    pub fn files(&self) -> impl Iterator<Item = (PathBuf, Growth)> {
        let base = self.base.iter().map(|part| (self.path(part), Growth::Finished));
        base.chain(self.increments.iter().map(|part| (self.path(part), Growth::Appended)))
    }

    pub fn path(&self, part: &Part) -> PathBuf {
        self.folder.join(&part.name)
    }

    pub fn next_base(&self) -> Part {
        let number = self.base.as_ref().map_or(1, |base| base.number + 1);
        Part { name: format!("{}.{number}.base.rdb", self.stem), number }
    }

    /// An empty file that is not listed yet.
    pub fn create_increment(&self, ledger: &Ledger) -> io::Result<(Part, File)> {
        let number = self.increments.last().map_or(1, |last| last.number + 1);
        let part = Part { name: format!("{}.{number}.incr.aof", self.stem), number };
        let path = self.path(&part);
        let file = files::create_afresh(&path).map_err(about(&path))?;
        ledger.add(&path, &file, Growth::Appended).map_err(about(&path))?;
        Ok((part, file))
    }

    pub fn open_last_increment(&self) -> io::Result<Option<File>> {
        let open = |path: PathBuf| File::options().append(true).open(&path).map_err(about(&path));
        self.increments.last().map(|last| open(self.path(last))).transpose()
    }

    pub fn add_increment(&mut self, part: Part) -> io::Result<()> {
        self.increments.push(part);
        self.write()
    }

    /// Lists just these, and deletes all other files of the log.
    pub fn start_over(&mut self, base: Part, increment: Option<Part>) -> io::Result<()> {
        let former = self.paths();
        (self.base, self.increments) = (Some(base), increment.into_iter().collect());
        self.write()?;
        let unlisted =
            self.unlisted().unwrap_or_default().into_iter().map(|name| self.folder.join(name));
        for path in former.into_iter().chain(unlisted).filter(|path| !self.paths().contains(path)) {
            if let Err(error) = if_present(fs::remove_file(&path)) {
                tracing::warn!("cannot delete {}: {error}", path.display());
            }
        }
        Ok(())
    }

    fn own_path(&self) -> PathBuf {
        self.folder.join(format!("{}.manifest", self.stem))
    }

    /// The files that are named as the log's are, and are not listed.
    fn unlisted(&self) -> io::Result<Vec<String>> {
        let is_ours = |name: &str| {
            let (number, ending) =
                name.strip_prefix(&self.stem)?.strip_prefix('.')?.split_once('.')?;
            let endings = ["base.rdb", "base.rdb.tmp", "base.aof", "incr.aof"];
            parse_integer(number.as_bytes()).filter(|_| endings.contains(&ending))
        };
        let entries = fs::read_dir(&self.folder).map_err(about(&self.folder))?;
        let names = entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
        Ok(names
            .filter(|name| {
                is_ours(name).is_some() && !self.paths().contains(&self.folder.join(name))
            })
            .collect())
    }
}
