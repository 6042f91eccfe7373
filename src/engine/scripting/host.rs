//! The server as one running script sees it: which of its commands may run, and when it must stop.

use std::{
    mem,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use super::{aside::step_aside, invocation::Invocation};
use crate::{
    admin::SlowScript,
    engine::{
        admit::{authorize, check_obstacles},
        call::run_nested,
        context::Context,
        route,
        scope::{locks_needed_nested, only_stripe},
    },
    journal::Targets,
    keyspace::{Conditions, DbIndex, Located, LockSet},
    pubsub::withheld,
    resp::{Args, Reply},
    script::{Host, ScriptFlags},
    slot::Slot,
    spec::{Categories, Error, Flags, Nesting, Result, Spec},
};

/// After this long a script leaves its event loop to another thread, and can be killed.
const SLOW_AFTER: Duration = Duration::from_millis(2);
const KILLED: &str = "Script killed by user with SCRIPT KILL...";

/// [`Self::finish`] must be called.
pub struct ScriptHost<'a, 'cx> {
    cx: &'a mut Context<'cx>,
    invocation: &'a Invocation<'a>,
    /// Those that hold for its commands, which are more than it has declared.
    flags: ScriptFlags,
    started: Instant,
    /// The first that it has declared, if that has been hashed already.
    first_key: Option<Located>,
    callers_db: DbIndex,
    /// In a cluster, that of the keys which it has declared or used.
    slot: Option<Slot>,
    has_written: bool,
    /// If so, the supervisor knows of it.
    is_slow: bool,
    is_busy: bool,
}

impl<'a, 'cx> ScriptHost<'a, 'cx> {
    pub fn new(cx: &'a mut Context<'cx>, invocation: &'a Invocation<'a>) -> Self {
        let mut flags = invocation.flags.unwrap_or(ScriptFlags::ALLOW_CROSS_SLOT_KEYS);
        if cx.command.flags.contains(Flags::READONLY) {
            flags |= ScriptFlags::NO_WRITES;
        }
        let has_slot = invocation.key_count > 0 && cx.engine.cluster.is_some();
        Self {
            flags,
            started: cx.client.pace.lap(),
            first_key: cx
                .db
                .located
                .filter(|it| invocation.args.get(3).is_some_and(|key| it.slot_of(key).is_some())),
            callers_db: cx.client.db,
            slot: has_slot.then(|| Slot::of(&invocation.args[3])),
            has_written: false,
            is_slow: false,
            is_busy: false,
            cx,
            invocation,
        }
    }

    pub fn finish(self) {
        (self.cx.client.db, self.cx.client.effects.targets) = (self.callers_db, Targets::all());
        if self.is_slow {
            self.cx.engine.scripting.supervisor.remove(self.cx.client.presence.id);
        }
    }

    fn run(&mut self, args: Args<'_>) -> Result {
        let unknown = |_| Error::other("Unknown command called from script");
        let command = self.cx.engine.catalog.resolve(args).map_err(unknown)?;
        let admitted = self.admit(command, args);
        admitted.inspect_err(|_| self.cx.client.stats.commands[command.index].rejected.add(1))?;
        run_nested(self.cx, Nesting::Script, command, args);
        if self.cx.db.has_token() && withheld::is_full() {
            self.cx.send_withheld();
            withheld::begin();
        }
        Ok(())
    }

    fn admit(&mut self, command: &'static Spec, args: Args<'_>) -> Result {
        if !command.accepts(args) {
            return Err(Error::other("Wrong number of args calling command from script"));
        }
        if command.flags.contains(Flags::NOSCRIPT) && !self.is_excused(command) {
            return Err(Error::other("This Redis command is not allowed from script"));
        }
        authorize(self.cx.client, command, args, Nesting::Script)?;
        let locks = match only_stripe(command, self.cx.client, args) {
            Some(stripe) => stripe.into(),
            None => locks_needed_nested(command, self.cx.client, args),
        };
        if !self.cx.db.holds(locks) {
            self.add_locks(locks)?;
        }
        if self.cx.db.conditions().contains(Conditions::TORN) {
            return Err(Error::other(self.abandon()));
        }
        if (self.cx.db.conditions() & command.needs.obstacles).contains(Conditions::STALE) {
            return Err(Error::other("Can not execute the command on a stale replica"));
        }
        if command.needs.may_write() {
            self.check_write(command, args)?;
        }
        self.check_route(command, args)?;
        if command.needs.writes() && !self.has_written { self.begin_writing() } else { Ok(()) }
    }

    /// However long that takes, the script steps aside and can be killed as any slow one.
    fn add_locks(&mut self, locks: LockSet) -> Result {
        if !self.cx.db.has_token() {
            tracing::error!(
                "the script {} was wrongly proved to use only its keys",
                self.invocation.name
            );
            return Err(Error::other("Script attempted to access a key that it has not declared"));
        }
        let mut result = Ok(());
        while result.is_ok() && !self.cx.db.add_locks(locks) {
            result = self.poll().map_err(Error::other);
            self.tell_supervisor(|script| script.is_waiting = true);
        }
        self.tell_supervisor(|script| script.is_waiting = false);
        result
    }

    /// If the script is slow.
    fn tell_supervisor<R>(&self, change: impl FnOnce(&mut SlowScript) -> R) -> Option<R> {
        let supervisor = &self.cx.engine.scripting.supervisor;
        self.is_slow.then(|| supervisor.update(self.cx.client.presence.id, change))
    }

    /// No script ever runs inside another, nor does a transaction.
    fn is_excused(&self, command: &Spec) -> bool {
        let nests = Categories::SCRIPTING | Categories::TRANSACTION;
        self.cx.engine.scripting.allows_any_command.load(Ordering::Relaxed)
            && !command.categories().intersects(nests)
    }

    /// A script with flags was checked before it started, but may have been replaced since.
    fn check_write(&self, command: &Spec, args: Args<'_>) -> Result {
        let Context { engine, client, db, .. } = &*self.cx;
        if self.flags.contains(ScriptFlags::NO_WRITES) {
            return Err(Error::other("Write commands are not allowed from read-only scripts."));
        }
        let obstacles = db.conditions() & command.needs.obstacles;
        if !obstacles.is_empty() {
            check_obstacles(engine, obstacles)?;
            return Err(Error::other("Writes are paused, and the script did not wait for that"));
        }
        // Stopping it after a write would leave its work half done.
        let may_grow = self.has_written || self.flags.contains(ScriptFlags::ALLOW_OOM);
        if client.is_out_of_memory && command.flags.contains(Flags::DENYOOM) && !may_grow {
            return Err(Error::OutOfMemory);
        }
        let is_moving = |key: &&[u8]| engine.transfers.holds(key);
        if engine.transfers.has_any() && route::keys_of(command, None, args).iter().any(is_moving) {
            return Err(Error::TryAgain);
        }
        Ok(())
    }

    fn check_route(&mut self, command: &Spec, args: Args<'_>) -> Result {
        let Context { engine, client, db, .. } = &mut *self.cx;
        let Some(cluster) = &engine.cluster else { return Ok(()) };
        route::check(cluster, (command, command.needs), client, args, Some(db))
            .map_err(|error| explain_routing(&error, command))?;
        if !self.flags.contains(ScriptFlags::ALLOW_CROSS_SLOT_KEYS)
            && let Some(slot) = route::keys_of(command, None, args).first().map(|key| Slot::of(key))
            && *self.slot.get_or_insert(slot) != slot
        {
            return Err(Error::other(
                "Script attempted to access keys that do not hash to the same slot",
            ));
        }
        Ok(())
    }

    /// A kill that has been answered with OK comes before any write, or not at all.
    fn begin_writing(&mut self) -> Result {
        let is_killed = self.tell_supervisor(|script| {
            script.has_written = !script.is_killed;
            script.is_killed
        });
        if is_killed == Some(true) {
            return Err(Error::other(KILLED));
        }
        self.has_written = true;
        Ok(())
    }

    #[cold]
    fn become_slow(&mut self) {
        let script = SlowScript {
            kind: self.invocation.kind(),
            name: self.invocation.name.to_owned(),
            command: Arc::new(self.invocation.args.iter().collect()),
            started: self.started,
            has_written: self.has_written,
            is_killed: false,
            is_waiting: false,
            is_busy: false,
        };
        self.cx.engine.scripting.supervisor.add(self.cx.client.presence.id, script);
        self.cx.client.count_apart(&self.cx.engine.stats);
        self.is_slow = true;
        step_aside();
    }

    #[cold]
    fn become_busy(&mut self, elapsed: Duration) {
        let name = self.invocation.name;
        tracing::warn!("the script {name} has run for {elapsed:?}, and others now get BUSY");
        self.tell_supervisor(|script| script.is_busy = true);
        self.is_busy = true;
    }

    /// Its writes cannot be undone. So nobody is to see them, its own client included.
    #[cold]
    fn abandon(&mut self) -> &'static str {
        if self.has_written {
            self.cx.db.mark_torn();
            (self.cx.client.is_silenced, self.cx.client.is_closing) = (true, true);
        }
        "Script ended by SHUTDOWN NOSAVE"
    }
}

impl Host for ScriptHost<'_, '_> {
    fn call(&mut self, args: Args<'_>, reply: &mut Reply) {
        mem::swap(self.cx.reply, reply);
        // Most commands have one key, which is then hashed once for its lock and its lookup.
        let key = args.get(1).and_then(|key| match self.first_key {
            Some(first) if self.invocation.args[3] == *key => Some(first.of_copy(key)),
            _ => Located::new(key, self.cx.db.seed()),
        });
        (self.cx.client.located, self.cx.db.located) = (key, key);
        if let Err(error) = self.run(args) {
            self.cx.client.fail(self.cx.reply, error);
        }
        (self.cx.client.located, self.cx.db.located) = (None, None);
        mem::swap(self.cx.reply, reply);
    }

    fn may_call(&self, args: Args<'_>) -> Option<bool> {
        let command = self.cx.engine.catalog.resolve(args).ok();
        command.map(|command| self.cx.client.user.check(command, args).is_ok())
    }

    fn send_writes_to(&mut self, targets: Targets) {
        self.cx.client.effects.targets = targets;
    }

    fn poll(&mut self) -> std::result::Result<(), &'static str> {
        let elapsed = self.cx.client.pace.lap() - self.started;
        if elapsed < SLOW_AFTER {
            return Ok(());
        }
        if !self.is_slow {
            self.become_slow();
        }
        let threshold = Duration::from_millis(self.cx.client.config.scripts.busy_millis);
        if elapsed >= threshold && !threshold.is_zero() && !self.is_busy {
            self.become_busy(elapsed);
        }
        if elapsed >= threshold && self.cx.engine.scripting.supervisor.is_abandoning() {
            return Err(self.abandon());
        }
        if self.tell_supervisor(|script| script.is_killed) == Some(true) {
            Err(KILLED)
        } else {
            Ok(())
        }
    }

    fn reply(&mut self) -> &mut Reply {
        self.cx.reply
    }
}

/// A client cannot follow a redirect for a part of a script.
fn explain_routing(error: &Error, Spec { name, .. }: &Spec) -> Error {
    Error::other(match error {
        Error::ClusterDown => {
            "Script attempted to execute a command while the cluster is down".to_owned()
        }
        Error::SlotNotServed => "Script attempted to access a slot not served".to_owned(),
        Error::CrossSlot => {
            format!(
                "Command '{name}' in script attempted to access keys that don't hash to the same slot"
            )
        }
        Error::TryAgain => format!(
            "Unable to execute command '{name}' in script because undeclared keys were accessed \
             during rehashing of the slot"
        ),
        _ => "Script attempted to access a non local key in a cluster node".to_owned(),
    })
}
