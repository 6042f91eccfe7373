//! The libraries of functions. They are data: saved, logged and replicated like keys.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use foldhash::HashMap;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::{
    library::{self, Function, Library, LoadLimits},
    shebang,
    vm::{Purpose, Vm},
};

/// What becomes of the libraries that are there when others come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Collision {
    Refuse,
    /// Those of the same names go.
    Replace,
    ReplaceAll,
}

/// Its lock is never held while Lua runs. One thread at a time may change it.
#[derive(Default)]
pub struct Functions(Mutex<Inner>);

#[derive(Default)]
struct Inner {
    vm: Option<Arc<Vm>>,
    libraries: BTreeMap<String, Arc<Library>>,
    /// By name in lower case, each with the name of its library.
    functions: HashMap<Vec<u8>, (Arc<Function>, String)>,
}

fn key_of(name: &[u8]) -> SmallVec<[u8; 64]> {
    let mut key = SmallVec::from_slice(name);
    key.make_ascii_lowercase();
    key
}

impl Functions {
    pub fn get(&self, name: &[u8]) -> Option<Arc<Function>> {
        self.0.lock().functions.get(&*key_of(name)).map(|(function, _)| function.clone())
    }

    /// In order of name.
    pub fn libraries(&self) -> Vec<Arc<Library>> {
        self.0.lock().libraries.values().cloned().collect()
    }

    pub fn library_count(&self) -> usize {
        self.0.lock().libraries.len()
    }

    pub fn function_count(&self) -> usize {
        self.0.lock().functions.len()
    }

    /// As of the end of the last function or load. It never waits for one.
    pub fn lua_bytes(&self) -> usize {
        self.0.lock().vm.as_ref().map_or(0, |vm| vm.used_bytes())
    }

    /// Returns the library's name.
    pub fn load(
        &self,
        source: &[u8],
        collision: Collision,
        limits: LoadLimits,
    ) -> Result<String, String> {
        let name = shebang::name_of_library(source)?;
        if collision == Collision::Refuse && self.0.lock().libraries.contains_key(&name) {
            return Err(format!("Library '{name}' already exists"));
        }
        self.load_all(&[source], collision, limits).map(|()| name)
    }

    /// Loads all of them, or changes nothing.
    pub fn load_all(
        &self,
        sources: &[impl AsRef<[u8]>],
        collision: Collision,
        limits: LoadLimits,
    ) -> Result<(), String> {
        let libraries = sources.iter().map(|source| self.compile(source.as_ref(), limits));
        let libraries = libraries.collect::<Result<Vec<_>, _>>()?;
        let mut inner = self.0.lock();
        inner.check_names(&libraries, collision)?;
        if collision == Collision::ReplaceAll {
            *inner = Inner { vm: inner.vm.take(), ..Inner::default() };
        }
        libraries.iter().for_each(|library| _ = inner.remove(&library.name));
        libraries.into_iter().for_each(|library| inner.add(library));
        Ok(())
    }

    /// Tells whether it was there.
    pub fn delete(&self, name: &[u8]) -> bool {
        str::from_utf8(name).is_ok_and(|name| self.0.lock().remove(name))
    }

    pub fn flush(&self) {
        *self.0.lock() = Inner::default();
    }

    fn compile(&self, source: &[u8], limits: LoadLimits) -> Result<Library, String> {
        let name = shebang::name_of_library(source)?;
        let vm = self.0.lock().vm()?;
        let functions = library::functions_of(&vm, shebang::split(source).1, limits)?;
        let functions = functions.into_iter().map(Arc::new).collect();
        Ok(Library { name, source: source.into(), functions })
    }
}

impl Inner {
    /// Makes a state only when it is first needed.
    fn vm(&mut self) -> Result<Arc<Vm>, String> {
        if let Some(vm) = &self.vm {
            return Ok(vm.clone());
        }
        let vm = Vm::new(Purpose::Functions, Arc::default())?;
        Ok(self.vm.insert(Arc::new(vm)).clone())
    }

    fn check_names(&self, arriving: &[Library], collision: Collision) -> Result<(), String> {
        let (mut libraries, mut functions) = (HashSet::new(), HashSet::new());
        for Library { name, .. } in arriving {
            if !libraries.insert(name)
                || (collision == Collision::Refuse && self.libraries.contains_key(name))
            {
                return Err(format!("Library {name} already exists"));
            }
        }
        let stays = |library| collision != Collision::ReplaceAll && !libraries.contains(library);
        for function in arriving.iter().flat_map(|library| &library.functions) {
            let key = key_of(function.name.as_bytes());
            if self.functions.get(&*key).is_some_and(|(_, library)| stays(library))
                || !functions.insert(key)
            {
                return Err(format!("Function {} already exists", function.name));
            }
        }
        Ok(())
    }

    fn add(&mut self, library: Library) {
        for function in &library.functions {
            let key = key_of(function.name.as_bytes()).to_vec();
            self.functions.insert(key, (function.clone(), library.name.clone()));
        }
        self.libraries.insert(library.name.clone(), Arc::new(library));
    }

    fn remove(&mut self, name: &str) -> bool {
        let Some(library) = self.libraries.remove(name) else { return false };
        for function in &library.functions {
            self.functions.remove(&*key_of(function.name.as_bytes()));
        }
        true
    }
}
