//! The scripts that EVALSHA can name.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use super::{
    Program, ScriptFlags, flags_of_script,
    sha::{Sha, parse_sha, sha_of},
    shebang,
    vm::{Purpose, Vm},
};

/// Of the scripts that only EVAL has brought, the least recently used goes to make room.
const MAX_PASSING_SCRIPTS: usize = 500;

pub struct Script {
    sha: Sha,
    pub source: Box<[u8]>,
    /// `None` if it has no shebang.
    pub flags: Option<ScriptFlags>,
    pub program: Program,
}

impl Script {
    pub fn sha(&self) -> &str {
        str::from_utf8(&self.sha).unwrap_or_default()
    }
}

/// Its lock is never held while Lua runs. What compiles, flushes or measures must not be called
/// while another thread runs a script, for it would wait.
#[derive(Default)]
pub struct ScriptCache(Mutex<Inner>);

#[derive(Default)]
struct Inner {
    vm: Option<Arc<Vm>>,
    kept: HashMap<Sha, Arc<Script>>,
    /// Each with the value that `uses` had at its last use.
    passing: HashMap<Sha, (Arc<Script>, u64)>,
    uses: u64,
    evicted: u64,
}

pub struct Report {
    pub scripts: usize,
    pub evicted: u64,
    pub lua_bytes: usize,
}

impl ScriptCache {
    /// It does not count as a use.
    pub fn peek(&self, sha: &[u8]) -> Option<Arc<Script>> {
        let (sha, inner) = (parse_sha(sha)?, self.0.lock());
        inner.kept.get(&sha).or_else(|| inner.passing.get(&sha).map(|(script, _)| script)).cloned()
    }

    pub fn get(&self, sha: &[u8]) -> Option<Arc<Script>> {
        self.0.lock().get(&parse_sha(sha)?)
    }

    /// The script may be evicted later.
    pub fn get_or_compile(
        &self,
        source: &[u8],
        memory_limit: usize,
    ) -> Result<Arc<Script>, String> {
        let sha = sha_of(source);
        if let Some(script) = self.0.lock().get(&sha) {
            return Ok(script);
        }
        let script = self.compile(sha, source, memory_limit)?;
        let inner = &mut *self.0.lock();
        if inner.passing.len() >= MAX_PASSING_SCRIPTS
            && let Some((&oldest, _)) = inner.passing.iter().min_by_key(|(_, (_, used))| used)
        {
            inner.passing.remove(&oldest);
            inner.evicted += 1;
        }
        inner.passing.insert(sha, (script.clone(), inner.uses));
        Ok(script)
    }

    /// The script stays until a flush.
    pub fn keep(&self, source: &[u8], memory_limit: usize) -> Result<Arc<Script>, String> {
        let sha = sha_of(source);
        let script = self.peek(&sha).map_or_else(|| self.compile(sha, source, memory_limit), Ok)?;
        let mut inner = self.0.lock();
        inner.passing.remove(&sha);
        inner.kept.insert(sha, script.clone());
        Ok(script)
    }

    pub fn flush(&self) {
        let mut inner = self.0.lock();
        *inner = Inner { evicted: inner.evicted, ..Inner::default() };
    }

    pub fn report(&self) -> Report {
        let inner = self.0.lock();
        Report {
            scripts: inner.kept.len() + inner.passing.len(),
            evicted: inner.evicted,
            lua_bytes: inner.vm.as_ref().map_or(0, |vm| vm.used_memory()),
        }
    }

    fn compile(&self, sha: Sha, source: &[u8], memory_limit: usize) -> Result<Arc<Script>, String> {
        let flags = flags_of_script(source)?;
        let vm = Vm::get_or_start(&mut self.0.lock().vm, Purpose::Scripts)?;
        let program = vm
            .compile("@user_script", shebang::split(source).1, memory_limit)
            .map_err(|problem| format!("Error compiling script (new function): {problem}"))?;
        Ok(Arc::new(Script { sha, source: source.into(), flags, program }))
    }
}

impl Inner {
    fn get(&mut self, sha: &Sha) -> Option<Arc<Script>> {
        self.uses += 1;
        if let Some(script) = self.kept.get(sha) {
            return Some(script.clone());
        }
        let (script, used) = self.passing.get_mut(sha)?;
        *used = self.uses;
        Some(script.clone())
    }
}
