//! Instruction selection: builds a machine function from operations on scalars and vectors.
//!
//! An integer narrower than 32 bits, or a scalar `bool`, is held extended to 32 bits, in a register or in a lane. The
//! upper half of a general register that holds 32 bits means nothing. A vector of `bool` is a mask: a `k` register
//! under AVX-512, and under AVX2 a vector whose lanes are all ones or all zeros, as wide as the loop's widest data.

mod access;
mod address;
mod call;
mod condition;
mod convert;
mod divide;
mod float;
mod flow;
mod idle;
mod integer;
mod lanes;
mod math;
mod sift;
mod strided;
mod table;
mod unit;

use iced_x86::Mnemonic;
use regalloc2::{RegClass, VReg};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

pub(super) use self::access::Spread;
pub(super) use self::address::Sum;
use self::condition::Condition;
pub(super) use self::flow::Label;
use self::flow::Nest;
use self::math::Power;
pub(super) use self::unit::Unit;
use super::Isa;
use super::code::Target;
use super::machine::{Arg, Base, Block, Function, GENERAL, Inst, MASK, Mem, Op, Reg, VECTOR};
use crate::ir::{Const, Prim, Scalar};

/// An operand. What it means is up to the [`Form`] that comes with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Word {
    /// `Const::bits`, the same in every lane.
    Const(u64),
    Reg(Reg),
}

pub(super) const FALSE: Word = Word::Const(0);
pub(super) const TRUE: Word = Word::Const(1);

pub(super) fn int(value: i64) -> Word {
    Word::Const(value as u64)
}

/// A scalar, or a vector of scalars.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Form {
    pub ty: Scalar,
    pub lanes: u8,
}

pub(super) const INDEX: Form = Form::scalar(Scalar::I64);
pub(super) const FLAG: Form = Form::scalar(Scalar::Bool);

impl Form {
    pub const fn scalar(ty: Scalar) -> Form {
        Form { ty, lanes: 1 }
    }

    /// As many lanes of another type.
    pub fn of(self, ty: Scalar) -> Form {
        Form { ty, ..self }
    }

    fn is_packed(self) -> bool {
        self.lanes > 1
    }

    fn is_mask(self) -> bool {
        self.is_packed() && self.ty == Scalar::Bool
    }

    /// The bytes that one element takes in a register.
    pub fn width(self) -> u8 {
        self.ty.bytes().max(4) as u8
    }

    fn bytes(self) -> u8 {
        self.lanes * self.width()
    }

    /// `single` if an element takes 4 bytes, else `double`.
    fn pick<T>(self, single: T, double: T) -> T {
        if self.width() == 4 { single } else { double }
    }

    fn signed(self) -> Form {
        self.of(self.pick(Scalar::I32, Scalar::I64))
    }

    fn unsigned(self) -> Form {
        self.of(self.pick(Scalar::U32, Scalar::U64))
    }

    fn known(self, word: Word) -> Option<Const> {
        if let Word::Const(bits) = word { Some(Const::from_bits(self.ty, bits)) } else { None }
    }

    fn real(self, value: f64) -> Word {
        Word::Const(Const::float(self.ty, value).bits)
    }
}

/// The class and the size of a register.
type Kind = (RegClass, u8);

/// What holds inside a vector loop.
#[derive(Clone, Copy)]
struct Region {
    /// The loop level around it. No vector is hoisted further.
    floor: usize,
    /// The width of its widest data.
    widest: u8,
}

/// An instruction, apart from the name of its result.
type Key = (Op, Kind, SmallVec<[Arg; 3]>);

pub(super) struct Builder<'a> {
    pub unit: &'a mut Unit,
    pub isa: Isa,
    /// The lanes in which a load, a store or a division takes place, and which may raise exceptions.
    pub active: Word,
    /// A mask of some first lanes, not all, and their number.
    pub leading: Option<(Word, Word)>,
    function: Function,
    /// The loops around the current block, which is the last.
    nests: Vec<Nest>,
    /// A number for each open scope. What is defined in a scope is available until it closes.
    scopes: Vec<u32>,
    scopes_opened: u32,
    /// Results that may be used again, each with the depth and the number of its scope.
    shared: FxHashMap<Key, (Reg, usize, u32)>,
    hoisting: bool,
    region: Option<Region>,
    /// The offset among the locals of room for four vectors.
    scratch: Option<i32>,
    /// How some registers came to be, for users that can do without them.
    sums: FxHashMap<VReg, Sum>,
    conditions: FxHashMap<VReg, Condition>,
    narrow_masks: FxHashMap<VReg, Reg>,
    powers: FxHashMap<VReg, Power>,
    /// For a vector, a mask outside which it holds quiet NaNs.
    idle_nans: FxHashMap<VReg, Word>,
}

impl Builder<'_> {
    pub fn new(unit: &mut Unit, is_entry: bool) -> Builder<'_> {
        let exchange: i32 = 8 * unit.code.exchange() as i32;
        Builder {
            isa: unit.code.isa,
            unit,
            active: TRUE,
            leading: None,
            function: Function { blocks: vec![Block::default()], is_entry, exchange, ..Function::default() },
            nests: Vec::new(),
            scopes: vec![0],
            scopes_opened: 0,
            shared: FxHashMap::default(),
            hoisting: false,
            region: None,
            scratch: None,
            sums: FxHashMap::default(),
            conditions: FxHashMap::default(),
            narrow_masks: FxHashMap::default(),
            powers: FxHashMap::default(),
            idle_nans: FxHashMap::default(),
        }
    }

    pub fn finish(self) -> Function {
        self.function
    }

    /// `prim` on operands of this form.
    pub fn prim(&mut self, prim: Prim, form: Form, args: &[Word]) -> Word {
        if let Some(values) = args.iter().map(|&arg| form.known(arg)).collect::<Option<SmallVec<[Const; 3]>>>() {
            // A division by zero is never reached.
            return Word::Const(prim.apply(&values).map_or(0, |value| value.bits));
        }
        if !form.ty.is_float() {
            return self.integer(prim, form, args);
        }
        let result: Word = self.masked_float(prim, form, args);
        self.note_power(result, prim, form, [args[0], args[args.len() - 1]]);
        result
    }

    /// Runs `build` so that each instruction is made once, outside every loop that it does not depend on. `build`
    /// must not read memory or the flags, or branch.
    pub fn hoisted<T>(&mut self, build: impl FnOnce(&mut Self) -> T) -> T {
        let before: bool = std::mem::replace(&mut self.hoisting, true);
        let built: T = build(self);
        self.hoisting = before;
        built
    }

    fn avx512(&self) -> bool {
        self.isa == Isa::Avx512
    }

    fn widest(&self) -> u8 {
        self.region.map_or(8, |region| region.widest)
    }

    fn kind(&self, form: Form) -> Kind {
        match form.is_mask() {
            true if self.avx512() => (MASK, 2),
            true => (VECTOR, form.lanes * self.widest()),
            false => (if form.is_packed() || form.ty.is_float() { VECTOR } else { GENERAL }, form.bytes()),
        }
    }

    fn fresh(&mut self, (class, bytes): Kind) -> Reg {
        self.function.levels.push(self.nests.len() as u16);
        Reg { vreg: VReg::new(self.function.levels.len() - 1, class), bytes }
    }

    fn level(&self, vreg: VReg) -> usize {
        self.function.levels[vreg.vreg()].into()
    }

    fn block(&mut self) -> &mut Block {
        self.function.blocks.last_mut().expect("a function starts with a block")
    }

    /// Adds an instruction that has no `Arg::Def`.
    fn push(&mut self, op: Op, args: &[Arg]) {
        self.block().insts.push(Inst { op, def: None, args: args.into() });
    }

    /// Adds an instruction at this very place.
    fn here(&mut self, op: Op, kind: Kind, args: &[Arg]) -> Reg {
        let def: Reg = self.fresh(kind);
        self.block().insts.push(Inst { op, def: Some(def), args: args.into() });
        def
    }

    fn emit(&mut self, op: Op, kind: Kind, args: &[Arg]) -> Reg {
        if !self.hoisting {
            return self.here(op, kind, args);
        }
        let key: Key = (op, kind, args.into());
        self.recall(&key).unwrap_or_else(|| {
            let levels = args.iter().flat_map(|arg| arg.reads()).map(|vreg| self.level(vreg));
            self.share(levels.fold(self.floor(kind), usize::max), key)
        })
    }

    /// An instruction whose first operand is its result, of this form.
    fn op(&mut self, mnemonic: Mnemonic, form: Form, sources: &[Arg]) -> Word {
        Word::Reg(self.op_of(mnemonic, self.kind(form), sources))
    }

    fn op_of(&mut self, mnemonic: Mnemonic, kind: Kind, sources: &[Arg]) -> Reg {
        let args: SmallVec<[Arg; 5]> = [Arg::Def].iter().chain(sources).copied().collect();
        self.emit(Op::Pure(mnemonic), kind, &args)
    }

    /// A VEX instruction of two sources.
    fn binary(&mut self, mnemonic: Mnemonic, commutes: bool, form: Form, a: Word, b: Word) -> Word {
        let args: [Arg; 3] = [Arg::Def, Arg::Use(self.reg(form, a)), Arg::Any(self.reg(form, b))];
        Word::Reg(self.emit(if commutes { Op::Commutes(mnemonic) } else { Op::Pure(mnemonic) }, self.kind(form), &args))
    }

    fn floor(&self, (class, _): Kind) -> usize {
        self.region.filter(|_| class != GENERAL).map_or(0, |region| region.floor)
    }

    fn recall(&self, key: &Key) -> Option<Reg> {
        let &(reg, depth, scope) = self.shared.get(key)?;
        (self.scopes.get(depth) == Some(&scope)).then_some(reg)
    }

    /// Adds an instruction outside all but `level` of the current loops.
    fn share(&mut self, level: usize, key: Key) -> Reg {
        let here: (usize, usize) = (self.function.blocks.len() - 1, self.scopes.len() - 1);
        let (block, depth): (usize, usize) = self.nests.get(level).map_or(here, |nest| (nest.preheader, nest.depth));
        let def: Reg = self.fresh(key.1);
        self.function.levels[def.vreg.vreg()] = self.function.blocks[block].level;
        self.function.blocks[block].insts.push(Inst { op: key.0, def: Some(def), args: key.2.clone() });
        self.shared.insert(key, (def, depth, self.scopes[depth]));
        def
    }

    /// `word` in a register. A constant is made anew for each use, so it is never spilled, except that an innermost
    /// loop keeps as many as it has registers to spare.
    fn reg(&mut self, form: Form, word: Word) -> Reg {
        let bits: u64 = match word {
            Word::Reg(reg) => return reg,
            Word::Const(bits) => Const::from_bits(form.ty, bits).bits,
        };
        let kind: Kind = self.kind(form);
        match kind.0 {
            GENERAL if bits == 0 => self.op_of(Mnemonic::Xor, (GENERAL, 4), &[Arg::Def]).low(kind.1),
            GENERAL if kind.1 == 4 || bits >> 32 == 0 => {
                self.op_of(Mnemonic::Mov, (GENERAL, 4), &[Arg::Imm((bits as i32).into())]).low(kind.1)
            }
            GENERAL => self.op_of(Mnemonic::Mov, kind, &[Arg::Imm(bits as i64)]),
            MASK => self.op_of(if bits == 0 { Mnemonic::Kxorw } else { Mnemonic::Kxnorw }, kind, &[Arg::Def; 2]),
            VECTOR if bits == 0 => self.keep((Op::Pure(Mnemonic::Vxorps), kind, [Arg::Def; 3].into())),
            VECTOR if form.is_mask() => self.pooled(&[0xFF; 32][..kind.1.into()]),
            VECTOR => self.listed(form, |_| bits),
        }
    }

    /// A constant with the given bits in each lane.
    fn listed(&mut self, form: Form, lane: impl Fn(u64) -> u64) -> Reg {
        let bytes = |at: u8| lane(at.into()).to_le_bytes().into_iter().take(form.width().into());
        self.pooled(&(0..form.lanes).flat_map(bytes).collect::<SmallVec<[u8; 64]>>())
    }

    fn pooled(&mut self, bytes: &[u8]) -> Reg {
        let size: u8 = bytes.len() as u8;
        let place: Mem = Mem::at(Base::Linked(Target::Constant(self.unit.constant(bytes))), 0, size);
        self.keep((Op::Pure(table::vector_move(size)), (VECTOR, size), [Arg::Def, Arg::Mem(place)][..].into()))
    }

    /// The start of some constant bytes, as a place that can take an index.
    fn lookup_table(&mut self, bytes: &[u8]) -> Mem {
        let place: Mem = Mem::at(Base::Linked(Target::Constant(self.unit.constant(bytes))), 0, 0);
        let start: Reg = self.hoisted(|this| this.op_of(Mnemonic::Lea, this.kind(INDEX), &[Arg::Mem(place)]));
        Mem::at(Base::Reg(start.vreg), 0, 0)
    }

    fn keep(&mut self, key: Key) -> Reg {
        if let Some(reg) = self.recall(&key) {
            return reg;
        }
        let (level, floor): (usize, usize) = (self.nests.len(), self.floor(key.1));
        match self.nests.last_mut() {
            Some(nest) if nest.spare > 0 && level > floor && !self.hoisting => {
                nest.spare -= 1;
                self.share(level - 1, key)
            }
            _ => self.emit(key.0, key.1, &key.2),
        }
    }

    /// `word` as the second operand of an instruction on general registers.
    fn source(&mut self, form: Form, word: Word) -> Arg {
        immediate(form, word).map_or_else(|| Arg::Any(self.reg(form, word)), Arg::Imm)
    }
}

/// The 32 bits that stand for a constant in an instruction of this width.
fn immediate(form: Form, word: Word) -> Option<i64> {
    let value: i64 = form.known(word)?.as_i64();
    (form.width() == 4 || i32::try_from(value).is_ok()).then_some((value as i32).into())
}
