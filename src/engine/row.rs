//! A row of the command table, as a family declares it: what the command is, and what it does.

use super::{
    context::{Behaviour, Effect, Handler, NeedsOf, Plan, Run, Runner, StartScan},
    effects,
    sequel::Wait,
    state::Engine,
    steps::Steps,
    walk::ScanReply,
};
use crate::spec::{Catalog, Categories, Declare, Flags, Spec, shorthand::ANY_TIME};

pub struct Command {
    pub spec: Spec,
    behaviour: Behaviour,
    /// Those of its subcommands, in order.
    children: Vec<Behaviour>,
}

impl Declare for Command {
    fn edit(mut self, change: impl FnOnce(&mut Spec)) -> Self {
        change(&mut self.spec);
        self
    }
}

impl Command {
    pub fn new(name: &'static str, arity: i32, run: Run) -> Self {
        Self::handled_by(name, arity, Handler::Atomic(run))
    }

    pub fn read(name: &'static str, arity: i32, run: Run) -> Self {
        Self::new(name, arity, run).with(Flags::READONLY)
    }

    pub fn write(name: &'static str, arity: i32, run: Run) -> Self {
        Self::new(name, arity, run).with(Flags::WRITE)
    }

    pub fn planned(name: &'static str, arity: i32, plan: Plan) -> Self {
        let mut row = Self::new(name, arity, |cx, args| {
            let step = cx.plan_of(cx.command).expect("the row is made here")(cx, args)?;
            cx.wait_for(Wait::task(Steps::One(step).take()))
        });
        row.behaviour.plan = Some(plan);
        row
    }

    pub fn scan(name: &'static str, arity: i32, start: StartScan, reply: ScanReply) -> Self {
        Self::handled_by(name, arity, Handler::Scan(start, reply)).with(Flags::READONLY).peeks()
    }

    pub fn deleting_scan(name: &'static str, arity: i32, start: StartScan) -> Self {
        let handler = Handler::Scan(start, ScanReply::CursorAndCount);
        Self::handled_by(name, arity, handler).with(Flags::WRITE).peeks()
    }

    pub fn container(name: &'static str) -> Self {
        Self::handled_by(name, -2, Handler::Container)
    }

    pub fn help(name: &'static str) -> Self {
        Self::handled_by(name, 2, Handler::Help).with(ANY_TIME).about("", "Show this list.")
    }

    fn handled_by(name: &'static str, arity: i32, handler: Handler) -> Self {
        let behaviour =
            Behaviour { handler, plan: None, needs_of: None, effect: effects::verbatim };
        Self { spec: Spec::new(name, arity), behaviour, children: Vec::new() }
            .edit(|it| it.is_scan = matches!(handler, Handler::Scan(..)))
    }

    pub fn needs_of(mut self, needs_of: NeedsOf) -> Self {
        self.behaviour.needs_of = Some(needs_of);
        self
    }

    pub fn effect(mut self, effect: Effect) -> Self {
        self.behaviour.effect = effect;
        self
    }

    pub fn subcommands(mut self, subcommands: impl IntoIterator<Item = Self>) -> Self {
        let halves = subcommands.into_iter().map(|row| (row.spec, row.behaviour));
        (self.spec.subcommands, self.children) = halves.unzip();
        self
    }
}

/// Puts a family's rows in their category.
pub fn in_category(category: Categories, rows: impl IntoIterator<Item = Command>) -> Vec<Command> {
    rows.into_iter().map(|row| row.category(category)).collect()
}

/// All the rows, each split in its two halves.
pub struct Table {
    pub catalog: Catalog,
    /// By [`Spec::index`].
    behaviours: Vec<Behaviour>,
}

impl Table {
    pub fn new(rows: impl IntoIterator<Item = Command>) -> Self {
        let (mut specs, mut behaviours) = (Vec::new(), Vec::new());
        for Command { spec, behaviour, children } in rows {
            specs.push(spec);
            behaviours.push(behaviour);
            behaviours.extend(children);
        }
        Self { catalog: Catalog::new(specs), behaviours }
    }

    /// The engine's users have rights to the commands of this table.
    pub fn runner(&'static self, engine: std::sync::Arc<Engine>) -> Runner {
        assert!(std::ptr::eq(engine.catalog, &self.catalog));
        Runner { engine, behaviours: &self.behaviours }
    }
}
