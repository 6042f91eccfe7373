//! The registers of one function at one place in its code.

use super::{
    bytecode::Prototype,
    findings::{Findings, Variable},
    value::Value,
};

#[derive(Clone)]
pub struct Frame<'a> {
    function: usize,
    registers: Vec<Register<'a>>,
}

#[derive(Clone, Copy)]
struct Register<'a> {
    value: Value<'a>,
    /// If so, a closure may see what is written to it, and may assign to it at any time.
    may_be_captured: bool,
}

impl<'a> Frame<'a> {
    pub fn at_entry(function: usize, prototype: &Prototype, findings: &Findings<'a>) -> Self {
        let parameters = findings.parameters(function).iter().copied();
        let mut values = parameters.chain(prototype.has_arg_table.then_some(Value::Other));
        let register =
            |_| Register { value: values.next().unwrap_or(Value::Nil), may_be_captured: false };
        Self { function, registers: (0..prototype.registers).map(register).collect() }
    }

    pub fn get(&self, register: usize, findings: &Findings<'a>) -> Option<Value<'a>> {
        let Register { value, may_be_captured } = *self.registers.get(register)?;
        Some(if may_be_captured {
            value.or(findings.value_of(self.variable(register)))
        } else {
            value
        })
    }

    pub fn set(
        &mut self,
        register: usize,
        value: Value<'a>,
        findings: &mut Findings<'a>,
    ) -> Option<()> {
        self.registers.get_mut(register)?.value = value;
        if self.registers[register].may_be_captured {
            findings.assign(self.variable(register), value);
        }
        Some(())
    }

    pub fn capture(&mut self, register: usize, findings: &mut Findings<'a>) -> Option<Variable> {
        let value = self.get(register, findings)?;
        self.registers[register].may_be_captured = true;
        findings.assign(self.variable(register), value);
        Some(self.variable(register))
    }

    /// The closures keep the variables from `first` up, and the registers are free for others.
    pub fn close(&mut self, first: usize, findings: &Findings<'a>) -> Option<()> {
        for register in first..self.registers.len() {
            let value = self.get(register, findings)?;
            self.registers[register] = Register { value, may_be_captured: false };
        }
        Some(())
    }

    /// Makes it cover `other` too, and tells whether that has changed it.
    pub fn widen(&mut self, other: &Self) -> bool {
        let mut has_changed = false;
        for (own, other) in self.registers.iter_mut().zip(&other.registers) {
            has_changed |= own.value.widen(other.value);
            has_changed |= other.may_be_captured && !own.may_be_captured;
            own.may_be_captured |= other.may_be_captured;
        }
        has_changed
    }

    fn variable(&self, register: usize) -> Variable {
        Variable { function: self.function, register }
    }
}
