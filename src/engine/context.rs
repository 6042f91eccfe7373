//! What a handler works with.

use std::sync::Arc;

use super::{
    client::Client,
    sequel::{Sequel, Wait},
    state::Engine,
    steps::Step,
    walk::{ScanReply, Walk},
};
use crate::{
    acl::Rights,
    config::Config,
    keyspace::{Access, Conditions},
    pubsub::withheld::{self, Audience, Message},
    resp::{Args, Reply},
    spec::{Error, Needs, Nesting, Result, Spec},
    value::Rules,
};

pub type Run = fn(&mut Context<'_>, Args<'_>) -> Result;
pub type Plan = fn(&Context<'_>, Args<'_>) -> Result<Step>;
pub type StartScan = fn(&mut Context<'_>, Args<'_>) -> Result<Walk>;
pub type Effect = fn(&mut Context<'_>, Args<'_>);
pub type NeedsOf = fn(&Engine, &Client, Args<'_>) -> Needs;

#[derive(Clone, Copy)]
pub enum Handler {
    /// Does everything under the locks.
    Atomic(Run),
    /// Sets up a scan, which then runs in slices.
    Scan(StartScan, ScanReply),
    /// The command is nothing without a subcommand.
    Container,
    /// Lists the subcommands of the same container.
    Help,
}

/// What a command does.
pub struct Behaviour {
    pub handler: Handler,
    /// For a command that is one [`Step`].
    pub plan: Option<Plan>,
    /// Takes the place of its spec's needs, where those depend on the request.
    pub needs_of: Option<NeedsOf>,
    /// What the journal gets if the command changes a key and records nothing itself.
    pub effect: Effect,
}

/// An engine with the handlers of its commands: all that it takes to run one.
#[derive(Clone)]
pub struct Runner {
    pub engine: Arc<Engine>,
    /// By [`Spec::index`].
    pub(super) behaviours: &'static [Behaviour],
}

/// It lasts for one atomic unit: a command, or a transaction.
pub struct Context<'a> {
    pub runner: &'a Runner,
    pub engine: &'a Engine,
    pub command: &'static Spec,
    pub client: &'a mut Client,
    /// Whatever a handler has written is taken back if it fails.
    pub reply: &'a mut Reply,
    pub db: Access<'a>,
    pub nesting: Nesting,
    /// The command has found nothing to take, and has not replied.
    pub(super) is_blocked: bool,
    /// The command has blocked before, and is being run again.
    pub is_retry: bool,
    /// What the handler has left its reply to.
    pub(super) sequel: Option<Box<Sequel>>,
    has_changed_settings: bool,
}

impl<'a> Context<'a> {
    #[inline]
    pub fn new(
        runner: &'a Runner,
        command: &'static Spec,
        client: &'a mut Client,
        reply: &'a mut Reply,
        db: Access<'a>,
    ) -> Self {
        Self {
            runner,
            engine: &runner.engine,
            command,
            client,
            reply,
            db,
            nesting: Nesting::None,
            is_blocked: false,
            is_retry: false,
            sequel: None,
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

    /// Every stripe is locked. The role, the eviction policy and the like change when the unit ends.
    pub fn change_settings(&mut self, change: impl FnOnce(&mut Config) -> Result) -> Result {
        self.engine.settings.update(change)?;
        self.has_changed_settings = true;
        self.client.refresh_config();
        Ok(())
    }

    /// Leaves the reply to `wait`, which runs with no lock held.
    pub fn wait_for(&mut self, wait: Wait) -> Result {
        if self.is_nested() {
            return Err(Error::other("Command not allowed inside a transaction"));
        }
        self.leave_to(Sequel::Wait(wait));
        Ok(())
    }

    /// Inside another command, only a scan may follow.
    pub fn leave_to(&mut self, sequel: Sequel) {
        self.sequel = Some(Box::new(sequel));
    }

    pub fn plan_of(&self, command: &Spec) -> Option<Plan> {
        self.runner.behaviours[command.index].plan
    }

    /// See [`crate::acl::User::reach`].
    pub fn reach(&self, args: Args<'_>, rights: Rights) -> Option<Vec<Vec<u8>>> {
        self.client.user.reach(self.command, args, rights)
    }

    /// Sends the messages that the unit has withheld so far, and withholds no more.
    pub(super) fn send_withheld(&self) {
        for Message { kind, channel, text, audience } in withheld::end() {
            match (audience, &self.engine.cluster) {
                _ if self.db.conditions().contains(Conditions::TORN) => return,
                (Audience::OtherNodes, Some(cluster)) => cluster.relay(kind, &channel, &text),
                _ => _ = self.engine.keyspace.hub().publish(kind, &channel, &text),
            }
        }
    }

    /// Comes before the locks are released.
    #[inline(always)]
    pub fn end_unit(&mut self) {
        if self.db.conditions().contains(Conditions::TORN) {
            self.client.effects.clear();
        }
        if !self.client.effects.is_empty() {
            let receipt = self.engine.keyspace.journal().commit(&mut self.client.effects);
            self.client.receipt = self.client.receipt.then(receipt);
        }
        if std::mem::take(&mut self.has_changed_settings) {
            self.engine.parts.apply_settings(&mut self.db);
        }
    }
}
