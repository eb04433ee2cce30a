//! Machine instructions in SSA form over virtual registers.
//!
//! The flags are not a register: an instruction that reads them comes right after the `Op::Flags` that sets them,
//! and the moves that register allocation puts between the two leave them alone.

use iced_x86::Mnemonic;
use regalloc2::{PReg, RegClass, VReg};
use smallvec::SmallVec;

use super::code::Target;

pub(super) const GENERAL: RegClass = RegClass::Int;
/// Floating-point scalars, and vectors of any type.
pub(super) const VECTOR: RegClass = RegClass::Float;
/// The `k` registers of AVX-512.
pub(super) const MASK: RegClass = RegClass::Vector;

pub(super) const RAX: PReg = PReg::new(0, GENERAL);
pub(super) const RDX: PReg = PReg::new(2, GENERAL);
pub(super) const RDI: PReg = PReg::new(7, GENERAL);
/// `rbx`, `rbp` and `r12` to `r15`.
pub(super) const CALLEE_SAVED: [usize; 6] = [3, 5, 12, 13, 14, 15];

/// The low `bytes` of a virtual register.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Reg {
    pub vreg: VReg,
    pub bytes: u8,
}

impl Reg {
    pub fn low(self, bytes: u8) -> Reg {
        Reg { bytes, ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Base {
    Reg(VReg),
    /// The arguments that a C function takes on the stack.
    Outgoing,
    /// The word of the frame that points to the context.
    Context,
    /// The part of the frame that `Function::locals` measures.
    Locals,
    Linked(Target),
}

/// `bytes` bytes at `base + index * scale + offset`. With a vector as the index, it stands for one place a lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Mem {
    pub base: Base,
    pub index: Option<Reg>,
    pub scale: u8,
    pub offset: i32,
    pub bytes: u8,
}

impl Mem {
    pub fn at(base: Base, offset: i32, bytes: u8) -> Mem {
        Mem { base, index: None, scale: 1, offset, bytes }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Arg {
    /// The instruction's result.
    Def,
    /// The instruction's result, which starts as this value.
    Tied(Reg),
    Use(Reg),
    /// In a register or in memory: the instruction takes both.
    Any(Reg),
    Imm(i64),
    Mem(Mem),
    /// A write mask. The other lanes become zero if `zero`.
    Mask {
        reg: Reg,
        zero: bool,
    },
    /// Read after results have been written.
    Late(Reg),
    /// Written before the operands have been read.
    Early(Reg),
    /// Read from a certain register, which the instruction does not name.
    In(Reg, PReg),
    /// Left in a certain register, which the instruction does not name.
    Out(Reg, PReg),
}

impl Arg {
    pub fn reads(mut self) -> impl Iterator<Item = VReg> {
        self.sources().map(|source| source.copied()).into_iter().flatten()
    }

    fn reads_mut(&mut self) -> impl Iterator<Item = &mut VReg> {
        self.sources().into_iter().flatten()
    }

    fn sources(&mut self) -> [Option<&mut VReg>; 2] {
        match self {
            Arg::Tied(reg) | Arg::Use(reg) | Arg::Any(reg) | Arg::Late(reg) => [Some(&mut reg.vreg), None],
            Arg::Mask { reg, .. } | Arg::In(reg, _) => [Some(&mut reg.vreg), None],
            Arg::Mem(Mem { base, index, .. }) => [
                if let Base::Reg(base) = base { Some(base) } else { None },
                index.as_mut().map(|index| &mut index.vreg),
            ],
            Arg::Def | Arg::Imm(_) | Arg::Early(_) | Arg::Out(..) => [None, None],
        }
    }
}

/// A condition on the flags, with its number in the instruction set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Cc {
    Below = 2,
    AboveOrEqual = 3,
    Equal = 4,
    NotEqual = 5,
    BelowOrEqual = 6,
    Above = 7,
    Less = 12,
    GreaterOrEqual = 13,
    LessOrEqual = 14,
    Greater = 15,
}

impl std::ops::Not for Cc {
    type Output = Cc;

    fn not(self) -> Cc {
        match self {
            Cc::Below => Cc::AboveOrEqual,
            Cc::AboveOrEqual => Cc::Below,
            Cc::Equal => Cc::NotEqual,
            Cc::NotEqual => Cc::Equal,
            Cc::BelowOrEqual => Cc::Above,
            Cc::Above => Cc::BelowOrEqual,
            Cc::Less => Cc::GreaterOrEqual,
            Cc::GreaterOrEqual => Cc::Less,
            Cc::LessOrEqual => Cc::Greater,
            Cc::Greater => Cc::LessOrEqual,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Op {
    /// Only gives its result. It may read memory.
    Pure(Mnemonic),
    /// Pure, and its two operands may trade places.
    Commutes(Mnemonic),
    /// A multiply-add of three operands, in its 132, 213 and 231 forms. `tidy` picks one.
    Fused([Mnemonic; 3]),
    /// Sets the flags for the next instruction.
    Flags(Mnemonic),
    /// Pure, but reads the flags.
    Conditional(Mnemonic),
    /// Writes memory, or registers that it does not name.
    Effect(Mnemonic),
    /// Divides `rax` into `rax` and `rdx`, without a trap on `MIN / -1`.
    Divide {
        signed: bool,
    },
    /// The operands are the result, the places, a scratch mask and the mask.
    Gather(Mnemonic),
    /// The operands are the values, the places, a scratch mask and the mask.
    Scatter(Mnemonic),
    /// Copies a whole register.
    Copy,
    /// Defines the parameters.
    Enter,
    /// Calls an import, which takes whole vectors if `packed`.
    CallImport {
        import: u32,
        packed: bool,
    },
    /// Calls a procedure and passes its failure on. Fails with `status` if the call is one too many.
    CallProcedure {
        procedure: u32,
        status: u32,
    },
    /// Hands a procedure to the import that forks, and passes a failure on.
    Fork {
        procedure: u32,
        import: u32,
    },
    /// Leaves its operands in the exchange and returns `status`, always or on a condition.
    Fail {
        when: Option<Cc>,
        status: u32,
    },
    Return,
}

impl Op {
    pub fn is_call(self) -> bool {
        matches!(self, Op::CallImport { .. } | Op::CallProcedure { .. } | Op::Fork { .. })
    }
}

#[derive(Clone, Debug)]
pub(super) struct Inst {
    pub op: Op,
    pub def: Option<Reg>,
    pub args: SmallVec<[Arg; 3]>,
}

#[derive(Clone, Debug, Default)]
pub(super) enum End {
    /// The last instruction has left the function.
    #[default]
    Stop,
    Jump(usize, Vec<VReg>),
    /// To the first block if the condition holds, else to the second. Nothing else leads to either.
    Branch(Cc, [usize; 2]),
}

/// How a block is placed in the text.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Placement {
    #[default]
    InLine,
    /// The head of a hot loop, on a multiple of this many bytes.
    Aligned(u8),
    /// After the function's return.
    Aside,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Block {
    pub params: Vec<VReg>,
    pub insts: Vec<Inst>,
    pub end: End,
    /// How many loops it is in.
    pub level: u16,
    /// Whether whole vectors may be live in it, so that moves and spills must take whole registers.
    pub wide: bool,
    pub placement: Placement,
}

impl Block {
    /// The registers that it defines.
    pub fn defs(&self) -> impl Iterator<Item = VReg> {
        let written = |arg: &Arg| if let Arg::Early(reg) | Arg::Out(reg, _) = *arg { Some(reg) } else { None };
        let results = self.insts.iter().flat_map(move |inst| inst.args.iter().filter_map(written).chain(inst.def));
        self.params.iter().copied().chain(results.map(|reg| reg.vreg))
    }

    /// Replaces each register that it reads.
    pub fn rename(&mut self, mut new: impl FnMut(VReg) -> VReg) {
        let args = self.insts.iter_mut().flat_map(|inst| &mut inst.args);
        args.flat_map(Arg::reads_mut).for_each(|vreg| *vreg = new(*vreg));
        if let End::Jump(_, args) = &mut self.end {
            args.iter_mut().for_each(|vreg| *vreg = new(*vreg));
        }
    }

    /// How many instructions the allocator counts in it. A jump or a branch is one.
    pub fn length(&self) -> usize {
        self.insts.len() + usize::from(!matches!(self.end, End::Stop))
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Function {
    /// A block comes after those that lead to it, back edges aside, and the blocks of a loop are adjacent.
    pub blocks: Vec<Block>,
    /// For each virtual register, the level of the block that defines it.
    pub levels: Vec<u16>,
    /// Bytes of `Base::Locals` and of `Base::Outgoing`.
    pub locals: usize,
    pub outgoing: usize,
    /// Whether it takes its allowance of calls from the context.
    pub is_entry: bool,
    /// The offset of the exchange in the context, in bytes.
    pub exchange: i32,
}

impl Function {
    pub fn is_wide(&self) -> bool {
        self.blocks.iter().any(|block| block.wide)
    }
}
