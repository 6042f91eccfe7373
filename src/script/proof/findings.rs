//! What holds for a whole script, whichever of its functions is running. It only ever grows.
//!
//! Here and in the walk, a result of `None` means that the proof gives up.

use std::{collections::BTreeSet, mem};

use super::{
    bytecode::{MAIN, Prototype},
    names,
    value::{Argument, Builtin, Results, Value, Values},
};

/// A step is an instruction, or a register that is copied or merged. These take a few milliseconds.
const MAX_STEPS: usize = 500_000;
/// That differ from each other.
const MAX_CALLS: usize = 1000;

/// A local variable that a closure has captured. All that share its register count as one.
#[derive(Clone, Copy, Default)]
pub struct Variable {
    pub function: usize,
    pub register: usize,
}

pub struct Findings<'a> {
    /// By prototype.
    functions: Vec<Function<'a>>,
    calls: BTreeSet<Vec<Argument>>,
    /// Whether something has grown that an earlier walk may have read.
    has_news: bool,
    steps_left: usize,
}

struct Function<'a> {
    may_run: bool,
    /// What any caller passes.
    parameters: Vec<Value<'a>>,
    /// By register, every value that it holds while it is captured.
    captured: Vec<Value<'a>>,
    upvalues: Vec<Variable>,
}

impl<'a> Findings<'a> {
    pub fn new(prototypes: &[Prototype]) -> Self {
        let function = |(index, prototype): (usize, &Prototype)| Function {
            may_run: index == MAIN,
            parameters: vec![Value::Nil; prototype.parameters],
            captured: vec![Value::Nil; prototype.registers],
            upvalues: vec![Variable::default(); prototype.upvalues],
        };
        let functions = prototypes.iter().enumerate().map(function).collect();
        Self { functions, calls: BTreeSet::new(), has_news: true, steps_left: MAX_STEPS }
    }

    pub fn into_calls(self) -> Vec<Vec<Argument>> {
        self.calls.into_iter().collect()
    }

    pub fn take_news(&mut self) -> bool {
        mem::take(&mut self.has_news)
    }

    pub fn spend(&mut self, steps: usize) -> Option<()> {
        self.steps_left = self.steps_left.checked_sub(steps)?;
        Some(())
    }

    pub fn may_run(&self, function: usize) -> bool {
        self.functions[function].may_run
    }

    pub fn parameters(&self, function: usize) -> &[Value<'a>] {
        &self.functions[function].parameters
    }

    /// The one instruction that makes a function's closures sets these, before any of them can run.
    pub fn upvalues(&mut self, function: usize) -> &mut [Variable] {
        &mut self.functions[function].upvalues
    }

    pub fn value_of(&self, variable: Variable) -> Value<'a> {
        self.functions[variable.function].captured[variable.register]
    }

    pub fn assign(&mut self, variable: Variable, value: Value<'a>) {
        self.has_news |= self.functions[variable.function].captured[variable.register].widen(value);
    }

    /// The value goes where it is not followed.
    pub fn release(&mut self, value: Value<'a>) -> Option<()> {
        match value {
            Value::Closure(function) => self.enter(function, &[], Some(Value::Other)),
            _ => (!value.is_tracked()).then_some(()),
        }
    }

    pub fn release_all(&mut self, values: &[Value<'a>]) -> Option<()> {
        values.iter().try_for_each(|&value| self.release(value))
    }

    /// The values go to something that only reads them.
    pub fn show_all(&mut self, values: &[Value<'a>]) -> Option<()> {
        let mut others = values.iter().filter(|&&value| value != Value::KeyTable);
        others.try_for_each(|&value| self.release(value))
    }

    pub fn index(&mut self, table: Value<'a>, key: Value<'a>) -> Option<Value<'a>> {
        self.release(key)?;
        match (table, key) {
            (Value::Nil, _) => Some(Value::Nil),
            (Value::KeyTable, _) => Some(Value::Key),
            (Value::Api, Value::Literal(name)) => names::api_field(name),
            (Value::Library(library), Value::Literal(name)) => {
                Some(names::library_field(library, name))
            }
            _ => self.release(table).map(|()| Value::Other),
        }
    }

    pub fn call(&mut self, callee: Value<'a>, arguments: &Values<'a>) -> Option<Results<'a>> {
        self.call_with(callee, &arguments.fixed, arguments.rest)
    }

    fn call_with(
        &mut self,
        callee: Value<'a>,
        fixed: &[Value<'a>],
        rest: Option<Value<'a>>,
    ) -> Option<Results<'a>> {
        use Value::{Builtin as Known, KeyTable};
        let one = Results::One(Value::Other);
        match (callee, fixed) {
            (Value::Nil, _) => Some(Results::One(Value::Nil)),
            (Value::Caller, _) => self.note_command(fixed, rest).map(|()| one),
            // What a function returns has been released.
            (Value::Closure(function), _) => {
                self.enter(function, fixed, rest).map(|()| Results::Others)
            }
            (Known(Builtin::Scalar), _) => self.show_all(fixed).map(|()| one),
            (Known(Builtin::Unpack), [KeyTable, range @ ..]) => {
                self.release_all(range).map(|()| Results::Keys)
            }
            (Known(Builtin::Iterate), [KeyTable]) => Some(Results::KeyIterator),
            (Known(Builtin::Step), [KeyTable, last @ ..]) => {
                self.release_all(last).map(|()| Results::KeyEntry)
            }
            (Known(Builtin::Protect), [callee, fixed @ ..]) => {
                let results = self.call_with(*callee, fixed, rest)?;
                (results != Results::KeyIterator).then_some(Results::Others)
            }
            _ => self
                .release(callee)
                .and_then(|()| self.release_all(fixed))
                .map(|()| Results::Others),
        }
    }

    fn enter(
        &mut self,
        function: usize,
        fixed: &[Value<'a>],
        rest: Option<Value<'a>>,
    ) -> Option<()> {
        let Function { may_run, parameters, .. } = &mut self.functions[function];
        self.has_news |= !mem::replace(may_run, true);
        for (index, parameter) in parameters.iter_mut().enumerate() {
            let passed = fixed.get(index).copied().or(rest).unwrap_or(Value::Nil);
            self.has_news |= parameter.widen(passed);
        }
        let count = parameters.len();
        self.spend(count)?;
        // They may become its `...`.
        self.release_all(fixed.get(count..).unwrap_or_default())
    }

    fn note_command(&mut self, fixed: &[Value<'a>], rest: Option<Value<'a>>) -> Option<()> {
        self.release_all(fixed)?;
        if fixed.contains(&Value::Nil) {
            return Some(());
        }
        let fixed = fixed.iter().map(|value| match value {
            Value::Literal(bytes) => Argument::Literal(bytes.to_vec()),
            Value::Key => Argument::Key,
            _ => Argument::Other,
        });
        let rest =
            rest.map(|each| if each == Value::Key { Argument::Keys } else { Argument::Others });
        let call: Vec<_> = fixed.chain(rest).collect();
        if !call.is_empty() {
            self.calls.insert(call);
        }
        (self.calls.len() <= MAX_CALLS).then_some(())
    }
}
