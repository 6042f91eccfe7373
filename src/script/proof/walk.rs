//! Following every path through one function. Each instruction does to the descriptions of values what
//! Lua's `lvm.c` does to values. An operand that a metamethod could be handed is released.

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    ops::Range,
};

use super::{
    bytecode::{Instruction, MAIN, Operation, Prototype},
    findings::Findings,
    frame::Frame,
    names,
    value::{Results, Value, Values},
};

pub fn function<'a>(
    function: usize,
    prototype: &'a Prototype,
    findings: &mut Findings<'a>,
) -> Option<()> {
    let frame = Frame::at_entry(function, prototype, findings);
    let (frames, due) = Default::default();
    let mut walk = Walk { function, prototype, findings, frames, due, frame, open_results: None };
    walk.branch(0)?;
    while let Some(start) = walk.due.pop_first() {
        (walk.frame, walk.open_results) = (walk.frames[&start].clone(), None);
        let mut next = Next::At(start);
        while let Next::At(place) = next {
            next = walk.step(place)?;
        }
    }
    Some(())
}

struct Walk<'a, 'f> {
    function: usize,
    prototype: &'a Prototype,
    findings: &'f mut Findings<'a>,
    /// For each place that a branch leads to, what covers all the branches so far.
    frames: BTreeMap<usize, Frame<'a>>,
    /// The places whose frames have grown since the walk last started from them.
    due: BTreeSet<usize>,
    frame: Frame<'a>,
    /// What the last instruction has left for this one, in any number, from this register up.
    open_results: Option<(usize, Results<'a>)>,
}

enum Next {
    At(usize),
    /// The function has returned, or each way on has been noted as a branch.
    Nowhere,
}

impl<'a> Walk<'a, '_> {
    fn step(&mut self, place: usize) -> Option<Next> {
        self.findings.spend(1)?;
        let (instruction, next) = (*self.prototype.code.get(place)?, place + 1);
        let (a, b, c) = instruction.operands();
        match instruction.operation()? {
            Operation::Jump => self.branch(instruction.target(next)?)?,
            Operation::Test => self.fork(next)?,
            Operation::Compare => {
                self.release_operands(&[b, c])?;
                self.fork(next)?;
            }
            Operation::TestSet => {
                self.branch(next + 1)?;
                self.set(a, self.get(b)?)?;
                self.branch(next)?;
            }
            Operation::ForPrepare => {
                self.release_operands(&[a, a + 1, a + 2])?;
                self.fill(a..a + 3, Value::Other)?;
                self.branch(instruction.target(next)?)?;
            }
            Operation::ForLoop => {
                self.branch(next)?;
                self.set(a, Value::Other)?;
                self.set(a + 3, Value::Other)?;
                self.branch(instruction.target(next)?)?;
            }
            Operation::IteratorLoop => {
                let arguments = self.row(a + 1, Some(2))?;
                let results = self.findings.call(self.get(a)?, &arguments)?;
                self.receive(a + 3, Some(c), results)?;
                self.branch(next + 1)?;
                self.set(a + 2, self.get(a + 3)?)?;
                self.branch(next)?;
            }
            Operation::Return => {
                let Values { fixed, .. } = self.row(a, b.checked_sub(1))?;
                match self.function {
                    MAIN => self.findings.show_all(&fixed)?,
                    _ => self.findings.release_all(&fixed)?,
                }
            }
            Operation::LoadBoolean => {
                self.set(a, Value::Other)?;
                return Some(Next::At(next + usize::from(c != 0)));
            }
            Operation::SetList => {
                let Values { fixed, .. } = self.row(a + 1, (b != 0).then_some(b))?;
                self.release_operands(&[a])?;
                self.findings.release_all(&fixed)?;
                // A large C takes the place of the next instruction.
                return Some(Next::At(next + usize::from(c == 0)));
            }
            Operation::Closure => return self.closure(instruction, next).map(Next::At),
            _ => return self.compute(instruction).map(|()| Next::At(next)),
        }
        Some(Next::Nowhere)
    }

    /// An instruction that is always followed by the next one.
    fn compute(&mut self, instruction: Instruction) -> Option<()> {
        let (a, b, c) = instruction.operands();
        let value = match instruction.operation()? {
            Operation::Move => self.get(b)?,
            Operation::LoadConstant => self.constant(instruction.wide_operand())?,
            Operation::NewTable | Operation::Not => Value::Other,
            Operation::GetGlobal => {
                let name = self.prototype.constants.get(instruction.wide_operand())?;
                names::global(name.as_ref()?)?
            }
            Operation::GetUpvalue => {
                let variable = *self.findings.upvalues(self.function).get(b)?;
                self.findings.value_of(variable)
            }
            Operation::GetTable => self.findings.index(self.get(b)?, self.operand(c)?)?,
            Operation::Method => {
                self.set(a + 1, self.get(b)?)?;
                self.findings.index(self.get(b)?, self.operand(c)?)?
            }
            Operation::Arithmetic => self.release_operands(&[b, c]).map(|()| Value::Other)?,
            Operation::Negate => self.release_operands(&[b]).map(|()| Value::Other)?,
            Operation::Length => self.findings.show_all(&[self.get(b)?]).map(|()| Value::Other)?,
            Operation::Concat => {
                let Values { fixed, .. } = self.row(b, Some((c + 1).checked_sub(b)?))?;
                self.findings.release_all(&fixed)?;
                self.fill(b..c + 1, Value::Other).map(|()| Value::Other)?
            }
            _ => return self.act(instruction),
        };
        self.set(a, value)
    }

    /// One that does something else than to set register A.
    fn act(&mut self, instruction: Instruction) -> Option<()> {
        let (a, b, c) = instruction.operands();
        match instruction.operation()? {
            Operation::LoadNil => self.fill(a..b + 1, Value::Nil),
            Operation::SetUpvalue => {
                let variable = *self.findings.upvalues(self.function).get(b)?;
                self.findings.assign(variable, self.get(a)?);
                Some(())
            }
            Operation::SetTable => self.release_operands(&[a, b, c]),
            // A tail call has a C of 0, and is followed by a return of its results.
            Operation::Call | Operation::TailCall => {
                let arguments = self.row(a + 1, b.checked_sub(1))?;
                let results = self.findings.call(self.get(a)?, &arguments)?;
                self.receive(a, c.checked_sub(1), results)
            }
            Operation::Vararg if b == 0 => self.receive(a, None, Results::Others),
            Operation::Vararg => self.fill(a..a + b - 1, Value::Other),
            Operation::Close => {
                self.findings.spend(self.prototype.registers)?;
                self.frame.close(a, self.findings)
            }
            _ => None,
        }
    }

    /// One more instruction follows for each upvalue. Returns the place after those.
    fn closure(&mut self, instruction: Instruction, next: usize) -> Option<usize> {
        let child = *self.prototype.children.get(instruction.wide_operand())?;
        // This comes first, since a function may capture itself.
        self.set(instruction.operands().0, Value::Closure(child))?;
        let count = self.findings.upvalues(child).len();
        self.findings.spend(count)?;
        for (index, source) in self.prototype.code.get(next..next + count)?.iter().enumerate() {
            let (_, b, _) = source.operands();
            self.findings.upvalues(child)[index] = match source.operation()? {
                Operation::Move => self.frame.capture(b, self.findings)?,
                Operation::GetUpvalue => *self.findings.upvalues(self.function).get(b)?,
                _ => return None,
            };
        }
        Some(next + count)
    }

    /// A test skips the next instruction, or does not.
    fn fork(&mut self, next: usize) -> Option<()> {
        self.branch(next).and_then(|()| self.branch(next + 1))
    }

    fn branch(&mut self, target: usize) -> Option<()> {
        self.findings.spend(self.prototype.registers)?;
        let has_grown = match self.frames.entry(target) {
            Entry::Occupied(known) => known.into_mut().widen(&self.frame),
            Entry::Vacant(unknown) => {
                unknown.insert(self.frame.clone());
                true
            }
        };
        if has_grown {
            self.due.insert(target);
        }
        Some(())
    }

    /// With no count, it goes to the end of the open results.
    fn row(&mut self, first: usize, count: Option<usize>) -> Option<Values<'a>> {
        let (end, results) = match count {
            Some(count) => (first + count, None),
            None => self.open_results.take().map(|(end, results)| (end, Some(results)))?,
        };
        self.findings.spend(end.checked_sub(first)?)?;
        let fixed = (first..end).map(|register| self.get(register)).collect::<Option<_>>()?;
        match results {
            Some(results) => results.after(fixed),
            None => Some(Values { fixed, rest: None }),
        }
    }

    /// With no count, all are left open. The callee has used the registers from `first` up.
    fn receive(&mut self, first: usize, count: Option<usize>, results: Results<'a>) -> Option<()> {
        self.fill(first..self.prototype.registers, Value::Lost)?;
        self.open_results = count.is_none().then_some((first, results));
        (0..count.unwrap_or(0)).try_for_each(|index| self.set(first + index, results.nth(index)))
    }

    fn release_operands(&mut self, operands: &[usize]) -> Option<()> {
        operands.iter().try_for_each(|&operand| self.findings.release(self.operand(operand)?))
    }

    fn operand(&self, operand: usize) -> Option<Value<'a>> {
        match operand.checked_sub(Instruction::FIRST_CONSTANT) {
            Some(index) => self.constant(index),
            None => self.get(operand),
        }
    }

    fn constant(&self, index: usize) -> Option<Value<'a>> {
        Some(self.prototype.constants.get(index)?.as_deref().map_or(Value::Other, Value::Literal))
    }

    fn get(&self, register: usize) -> Option<Value<'a>> {
        self.frame.get(register, self.findings)
    }

    fn set(&mut self, register: usize, value: Value<'a>) -> Option<()> {
        self.frame.set(register, value, self.findings)
    }

    fn fill(&mut self, mut registers: Range<usize>, value: Value<'a>) -> Option<()> {
        self.findings.spend(registers.len())?;
        registers.try_for_each(|register| self.set(register, value))
    }
}
