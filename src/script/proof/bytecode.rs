//! Lua 5.1's bytecode, as `lua_dump` writes it on this machine.

/// The index of the script's own body among the prototypes.
pub const MAIN: usize = 0;
/// A longer string is of no interest as a name or an option.
const MAX_LITERAL_BYTES: usize = 128;
/// An integer below this becomes the same digits on every way into a command.
const MAX_LITERAL_INTEGER: f64 = 1e9;

/// The code of one function.
#[derive(Default)]
pub struct Prototype {
    pub upvalues: usize,
    pub parameters: usize,
    /// Whether the register after the parameters starts with the table `arg`.
    pub has_arg_table: bool,
    pub registers: usize,
    pub code: Vec<Instruction>,
    /// The bytes that each would be in a command, if it is a short string or a small integer.
    pub constants: Vec<Option<Vec<u8>>>,
    /// The indexes of the functions that are written inside it.
    pub children: Vec<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[rustfmt::skip]
pub enum Operation {
    Move, LoadConstant, LoadBoolean, LoadNil, GetUpvalue, GetGlobal, GetTable, SetGlobal, SetUpvalue,
    SetTable, NewTable, Method, Arithmetic, Negate, Not, Length, Concat, Jump, Compare, Test, TestSet,
    Call, TailCall, Return, ForLoop, ForPrepare, IteratorLoop, SetList, Close, Closure, Vararg,
}

#[derive(Clone, Copy)]
pub struct Instruction(u32);

impl Instruction {
    /// An operand from this value up names a constant, and one below it a register.
    pub const FIRST_CONSTANT: usize = 256;

    pub fn operation(self) -> Option<Operation> {
        use Operation::*;
        #[rustfmt::skip]
        const BY_OPCODE: [Operation; 38] = [
            Move, LoadConstant, LoadBoolean, LoadNil, GetUpvalue, GetGlobal, GetTable, SetGlobal,
            SetUpvalue, SetTable, NewTable, Method, Arithmetic, Arithmetic, Arithmetic, Arithmetic,
            Arithmetic, Arithmetic, Negate, Not, Length, Concat, Jump, Compare, Compare, Compare, Test,
            TestSet, Call, TailCall, Return, ForLoop, ForPrepare, IteratorLoop, SetList, Close, Closure,
            Vararg,
        ];
        BY_OPCODE.get(self.bits(0, 6)).copied()
    }

    /// A, B and C, as Lua's `lopcodes.h` names them.
    pub fn operands(self) -> (usize, usize, usize) {
        (self.bits(6, 8), self.bits(23, 9), self.bits(14, 9))
    }

    /// B and C, read as one.
    pub fn wide_operand(self) -> usize {
        self.bits(14, 18)
    }

    /// Where it jumps to, given the place of the instruction after it.
    pub fn target(self, next: usize) -> Option<usize> {
        (next + self.wide_operand()).checked_sub((1 << 17) - 1)
    }

    fn bits(self, lowest: u32, count: u32) -> usize {
        (self.0 >> lowest & ((1 << count) - 1)) as usize
    }
}

/// Each function comes before those that are written inside it.
pub fn read(dump: &[u8]) -> Option<Vec<Prototype>> {
    let is_little_endian = u8::from(cfg!(target_endian = "little"));
    // Of an int, a size, an instruction and a number. Numbers are not integers.
    let layout = [is_little_endian, 4, size_of::<usize>() as u8, 4, 8, 0];
    let rest = dump.strip_prefix(b"\x1bLua\x51\0")?.strip_prefix(&layout)?;
    let mut reader = Reader { rest, prototypes: Vec::new() };
    reader.prototype()?;
    reader.rest.is_empty().then_some(reader.prototypes)
}

struct Reader<'a> {
    rest: &'a [u8],
    prototypes: Vec<Prototype>,
}

impl<'a> Reader<'a> {
    /// Returns its index. The compiler nests no more than 200.
    fn prototype(&mut self) -> Option<usize> {
        let index = self.prototypes.len();
        self.prototypes.push(Prototype::default());
        let (_name, _first_line, _last_line) = (self.string()?, self.word()?, self.word()?);
        let [upvalues, parameters, vararg_flags, registers] = self.bytes()?.map(usize::from);
        self.prototypes[index] = Prototype {
            upvalues,
            parameters,
            has_arg_table: vararg_flags & 1 != 0,
            registers,
            code: self.list(|reader| reader.word().map(Instruction))?,
            constants: self.list(Self::constant)?,
            children: self.list(Self::prototype)?,
        };
        let _lines = self.list(Self::word)?;
        let _locals = self.list(|reader| reader.string().and_then(|_| reader.bytes::<8>()))?;
        let _upvalue_names = self.list(Self::string)?;
        Some(index)
    }

    fn constant(&mut self) -> Option<Option<Vec<u8>>> {
        const NIL: u8 = 0;
        const BOOLEAN: u8 = 1;
        const NUMBER: u8 = 3;
        const STRING: u8 = 4;
        match self.bytes()? {
            [NIL] => Some(None),
            [BOOLEAN] => self.bytes::<1>().map(|_| None),
            [NUMBER] => {
                let number = f64::from_ne_bytes(self.bytes()?);
                let is_small = number.fract() == 0.0 && number.abs() < MAX_LITERAL_INTEGER;
                Some(is_small.then(|| (number as i64).to_string().into_bytes()))
            }
            [STRING] => {
                let text = self.string()?;
                Some((text.len() <= MAX_LITERAL_BYTES).then(|| text.to_vec()))
            }
            _ => None,
        }
    }

    fn list<T>(&mut self, item: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.word()?).map(|_| item(self)).collect()
    }

    /// Without the zero that ends it.
    fn string(&mut self) -> Option<&'a [u8]> {
        let len = usize::from_ne_bytes(self.bytes()?);
        Some(&self.rest.split_off(..len)?[..len.saturating_sub(1)])
    }

    fn word(&mut self) -> Option<u32> {
        self.bytes().map(u32::from_ne_bytes)
    }

    fn bytes<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.rest.split_off(..N)?.try_into().ok()
    }
}
