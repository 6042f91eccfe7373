//! What a handler works with.

use super::{
    Client, Engine, Sequel, Wait,
    acl::Rights,
    error::{Error, Result},
    paging::Paging,
    row::{Command, ScanReply, Walk},
};
use crate::{
    config::Config,
    keyspace::{Access, Conditions},
    resp::{Args, Reply},
    value::Rules,
};

/// It lasts for one atomic unit: a command, or a transaction.
pub struct Context<'a> {
    pub engine: &'a Engine,
    pub command: &'static Command,
    pub client: &'a mut Client,
    /// Whatever a handler has written is taken back if it fails.
    pub reply: &'a mut Reply,
    pub db: Access<'a>,
    pub nesting: Nesting,
    /// The command has found nothing to take, and has not replied.
    pub(super) is_blocked: bool,
    /// The command has blocked before, and is being run again.
    pub is_retry: bool,
    /// The scan that a handler has left its reply to.
    pub(super) paging: Option<Box<Paging>>,
    has_changed_settings: bool,
}

/// What a command runs inside of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Nesting {
    None,
    Transaction,
    Script,
}

impl<'a> Context<'a> {
    #[inline]
    pub fn new(
        engine: &'a Engine,
        command: &'static Command,
        client: &'a mut Client,
        reply: &'a mut Reply,
        db: Access<'a>,
    ) -> Self {
        Self {
            engine,
            command,
            client,
            reply,
            db,
            nesting: Nesting::None,
            is_blocked: false,
            is_retry: false,
            paging: None,
            has_changed_settings: false,
        }
    }

    /// If so, the command cannot wait.
    pub fn is_nested(&self) -> bool {
        self.nesting != Nesting::None
    }

    #[inline]
    pub fn rules(&self) -> Rules {
        Rules { seed: self.db.seed(), limits: self.client.config.compact }
    }

    /// A write that is replayed was accepted under a limit that we do not know. Still, a damaged log must
    /// not ask for more memory than there is.
    pub fn max_string_bytes(&self) -> usize {
        const MAX_REPLAYED_BYTES: usize = u32::MAX as usize;
        let limit = self.client.config.max_bulk_bytes;
        if self.db.is_replay() { limit.max(MAX_REPLAYED_BYTES) } else { limit }
    }

    /// Records this for the log and replicas, in place of the row's effect.
    #[inline]
    pub fn record<'b>(&mut self, args: impl IntoIterator<Item = &'b [u8], IntoIter: Clone>) {
        if self.engine.keyspace.journal().is_on() {
            self.client.effects.push(self.db.selected().get(), args);
        }
    }

    /// Every shard is locked. The role, the eviction policy and the like change when the unit ends.
    pub fn change_settings(&mut self, change: impl FnOnce(&mut Config) -> Result) -> Result {
        self.engine.settings.update(change)?;
        self.has_changed_settings = true;
        self.client.refresh_config(self.engine);
        Ok(())
    }

    /// Leaves the reply to `wait`, which runs with no lock held.
    pub fn wait_for(&mut self, wait: Wait) -> Result {
        if self.is_nested() {
            return Err(Error::other("Command not allowed inside a transaction"));
        }
        self.client.sequel = Some(Sequel::Wait(wait));
        Ok(())
    }

    /// Leaves the reply to a scan, which runs in slices.
    pub fn go_on_with(&mut self, walk: Walk, form: ScanReply) {
        self.paging = Some(Box::new(Paging::new(self.command, walk, form, self.client)));
    }

    /// See [`super::acl::User::reach`].
    pub fn reach(&self, args: Args<'_>, rights: Rights) -> Option<Vec<Vec<u8>>> {
        self.client.user.reach(self.command, args, rights)
    }

    /// Comes before the locks are released.
    #[inline]
    pub fn end_unit(&mut self) {
        if self.db.conditions().contains(Conditions::TORN) {
            self.client.effects.clear();
        }
        if !self.client.effects.is_empty() {
            let receipt = self.engine.keyspace.journal().commit(&mut self.client.effects);
            self.client.receipt = self.client.receipt.then(receipt);
        }
        if std::mem::take(&mut self.has_changed_settings) {
            self.engine.apply_settings(&mut self.db);
        }
    }
}
