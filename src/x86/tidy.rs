//! What can be settled only once every use of a value is known.
//!
//! Selection emits each value in its plain form, even if all its users then find a better one. Here the unused
//! instructions go, a load with one user becomes that user's memory operand, an integer that is loaded, changed
//! and stored back is changed in memory, and an instruction that overwrites an operand is made to overwrite one that
//! is not needed again.

use iced_x86::Mnemonic;
use regalloc2::VReg;
use rustc_hash::FxHashMap;
use smallvec::smallvec;

use super::machine::{Arg, Base, Block, End, Function, Inst, Mem, Op, Reg};

pub(super) fn tidy(function: &mut Function) {
    let uses: Vec<u32> = remove_unused(function);
    let mut operands: Operands<'_> = Operands {
        levels: &function.levels,
        remaining: uses.clone(),
        loads: vec![None; uses.len()],
        updates: FxHashMap::default(),
        is_param: vec![false; uses.len()],
        uses,
        level: 0,
        epoch: 0,
    };
    function.blocks.iter_mut().for_each(|block| operands.settle(block));
    remove_unused(function);
}

/// Gives the number of uses of each register.
fn remove_unused(function: &mut Function) -> Vec<u32> {
    let mut uses: Vec<u32> = vec![0; function.levels.len()];
    for block in function.blocks.iter_mut().rev() {
        if let End::Jump(_, args) = &block.end {
            args.iter().for_each(|arg| uses[arg.vreg()] += 1);
        }
        let mut flags_read: bool = matches!(block.end, End::Branch(..));
        let mut kept: Vec<bool> = Vec::with_capacity(block.insts.len());
        for inst in block.insts.iter().rev() {
            let used: bool = inst.def.is_some_and(|def| uses[def.vreg.vreg()] > 0);
            let keep: bool = match inst.op {
                Op::Pure(_) | Op::Commutes(_) | Op::Fused(_) | Op::Conditional(_) => used,
                Op::Flags(_) => used || flags_read,
                _ => true,
            };
            if keep {
                inst.args.iter().flat_map(|arg| arg.reads()).for_each(|vreg| uses[vreg.vreg()] += 1);
            }
            flags_read = keep && matches!(inst.op, Op::Conditional(_) | Op::Fail { when: Some(_), .. });
            kept.push(keep);
        }
        block.insts.retain(|_| kept.pop() == Some(true));
    }
    uses
}

struct Operands<'a> {
    levels: &'a [u16],
    uses: Vec<u32>,
    /// The uses from the current instruction on.
    remaining: Vec<u32>,
    /// For a register that a plain load defines, the place and the `epoch` then.
    loads: Vec<Option<(Mem, u32)>>,
    /// For a register that is such a load changed by one instruction: that instruction, the register that was loaded,
    /// and the other operand.
    updates: FxHashMap<VReg, (Mnemonic, Reg, Arg)>,
    is_param: Vec<bool>,
    level: u16,
    /// Changes with every block and every write to memory.
    epoch: u32,
}

impl Operands<'_> {
    fn settle(&mut self, block: &mut Block) {
        (self.level, self.epoch) = (block.level, self.epoch + 1);
        block.params.iter().for_each(|param| self.is_param[param.vreg()] = true);
        for inst in &mut block.insts {
            inst.args.iter().flat_map(|arg| arg.reads()).for_each(|vreg| self.remaining[vreg.vreg()] -= 1);
            self.update(inst);
            match inst.op {
                Op::Commutes(mnemonic) => self.commute(inst, mnemonic),
                Op::Fused(forms) => self.fuse(inst, forms),
                _ => {}
            }
            self.fold(inst);
        }
        if let End::Jump(_, args) = &block.end {
            args.iter().for_each(|arg| self.remaining[arg.vreg()] -= 1);
        }
    }

    /// Whether the current instruction is the last to need `reg`.
    fn dies(&self, reg: Reg) -> bool {
        self.remaining[reg.vreg.vreg()] == 0 && self.levels[reg.vreg.vreg()] >= self.level
    }

    /// The memory that the current instruction may read in place of `reg`.
    fn source(&self, reg: Reg) -> Option<Mem> {
        let (mem, epoch) = self.loads[reg.vreg.vreg()]?;
        let foldable: bool = epoch == self.epoch && self.uses[reg.vreg.vreg()] == 1 && mem.bytes >= reg.bytes;
        foldable.then_some(Mem { bytes: reg.bytes, ..mem })
    }

    /// How good it is to overwrite `reg`. A value that a loop carries is best kept in its register.
    fn merit(&self, reg: Reg) -> u8 {
        match (self.dies(reg), self.source(reg)) {
            (false, _) => 0,
            (true, Some(_)) => 1,
            (true, None) => 2 + u8::from(self.is_param[reg.vreg.vreg()]),
        }
    }

    /// Notes an operation on a load, and makes a store of that to the same place do the operation.
    fn update(&mut self, inst: &mut Inst) {
        use Mnemonic::{Add, And, Mov, Or, Sub, Xor};
        match (inst.op, inst.def, &inst.args[..]) {
            (
                Op::Commutes(mnemonic @ (Add | And | Or | Xor)) | Op::Pure(mnemonic @ Sub),
                Some(def),
                &[Arg::Tied(a), b],
            ) => {
                let (loaded, other): (Reg, Arg) = match b {
                    Arg::Any(b) if mnemonic != Sub && self.is_later(b, a) => (b, Arg::Use(a)),
                    Arg::Any(b) => (a, Arg::Use(b)),
                    _ => (a, b),
                };
                if self.source(loaded).is_some() && self.uses[def.vreg.vreg()] == 1 {
                    self.updates.insert(def.vreg, (mnemonic, loaded, other));
                }
            }
            (Op::Effect(Mov), _, &[Arg::Mem(place), Arg::Use(value)]) => {
                if let Some(&(mnemonic, loaded, other)) = self.updates.get(&value.vreg)
                    && self.source(loaded) == Some(place)
                {
                    (inst.op, inst.args) = (Op::Effect(mnemonic), smallvec![Arg::Mem(place), other]);
                }
            }
            _ => {}
        }
    }

    /// Whether `a` is the better guess at which of two operands is stored back: the load that was made last.
    fn is_later(&self, a: Reg, b: Reg) -> bool {
        self.source(a).is_some() && (self.source(b).is_none() || a.vreg > b.vreg)
    }

    fn commute(&self, inst: &mut Inst, mnemonic: Mnemonic) {
        inst.op = Op::Pure(mnemonic);
        let sum = |a: Reg, index: Option<Reg>, offset: i32| {
            let place: Mem = Mem { index: index.map(|index| index.low(8)), ..Mem::at(Base::Reg(a.vreg), offset, 0) };
            (Op::Pure(Mnemonic::Lea), smallvec![Arg::Def, Arg::Mem(place)])
        };
        match inst.args[..] {
            [Arg::Def, Arg::Use(a), Arg::Any(b)] if self.source(a).is_some() && self.source(b).is_none() => {
                inst.args = smallvec![Arg::Def, Arg::Use(b), Arg::Any(a)];
            }
            [Arg::Tied(a), Arg::Any(b)] if self.merit(b) > self.merit(a) => {
                inst.args = smallvec![Arg::Tied(b), Arg::Any(a)];
            }
            [Arg::Tied(a), Arg::Any(b)] if mnemonic == Mnemonic::Add && !self.dies(a) => {
                (inst.op, inst.args) = sum(a, Some(b), 0);
            }
            [Arg::Tied(a), Arg::Imm(b)] if mnemonic == Mnemonic::Add && !self.dies(a) => {
                (inst.op, inst.args) = sum(a, None, b as i32);
            }
            _ => {}
        }
    }

    fn fuse(&self, inst: &mut Inst, [form132, form213, form231]: [Mnemonic; 3]) {
        let [Arg::Use(a), Arg::Use(b), Arg::Use(c)] = inst.args[..] else { unreachable!("three operands are fused") };
        let (a, b): (Reg, Reg) = if self.merit(b) > self.merit(a) { (b, a) } else { (a, b) };
        let (mnemonic, tied, second, third) = if self.merit(c) >= self.merit(a) {
            if self.source(a).is_some() { (form231, c, b, a) } else { (form231, c, a, b) }
        } else if self.source(b).is_some() {
            (form132, a, c, b)
        } else {
            (form213, a, b, c)
        };
        (inst.op, inst.args) = (Op::Pure(mnemonic), smallvec![Arg::Tied(tied), Arg::Use(second), Arg::Any(third)]);
    }

    fn fold(&mut self, inst: &mut Inst) {
        use Mnemonic::{Mov, Vmovsd, Vmovss, Vmovups};
        match (inst.op, inst.def, &inst.args[..]) {
            (Op::Pure(Mov | Vmovss | Vmovsd | Vmovups), Some(def), &[Arg::Def, Arg::Mem(mem)]) => {
                self.loads[def.vreg.vreg()] = Some((mem, self.epoch));
            }
            (Op::Pure(_) | Op::Flags(_) | Op::Conditional(_), ..) => {
                for arg in &mut inst.args {
                    if let Arg::Any(reg) = *arg {
                        *arg = self.source(reg).map_or(*arg, Arg::Mem);
                    }
                }
            }
            (Op::Fail { .. } | Op::Divide { .. } | Op::Gather(_), ..) => {}
            _ => self.epoch += 1,
        }
    }
}
