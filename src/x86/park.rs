//! Keeps the allocator's time linear in a huge function.
//!
//! The allocator works on each value in each block that the value is live in, so thousands of values that are live
//! across thousands of blocks take it minutes. Few of them could keep a register anyway. In such a function, a scalar
//! is stored in the frame where it is defined, and loaded again by the blocks that lie far from there.

use iced_x86::Mnemonic;
use regalloc2::VReg;
use rustc_hash::FxHashMap;
use smallvec::smallvec;

use super::isolate::innermost_loops;
use super::machine::{Arg, Base, Function, GENERAL, Inst, MASK, Mem, Op, Reg};

/// A use is far if this many blocks lie before it, since the definition.
const FAR: usize = 32;
/// The pairs of a value and a block that it is live in, beyond `FAR` for each block, that are left to the allocator.
const BUDGET: usize = 200_000;

pub(super) fn park(function: &mut Function) {
    let mut homes: Vec<usize> = vec![0; function.levels.len()];
    let mut spans: Vec<usize> = vec![0; function.levels.len()];
    for (number, block) in function.blocks.iter_mut().enumerate() {
        block.defs().for_each(|vreg| homes[vreg.vreg()] = number);
        block.rename(|vreg| {
            spans[vreg.vreg()] = number - homes[vreg.vreg()];
            vreg
        });
    }
    if spans.iter().sum::<usize>() > BUDGET + FAR * function.blocks.len() {
        park_far_values(function, &homes);
    }
}

fn park_far_values(function: &mut Function, homes: &[usize]) {
    // The block that loads for each block. An innermost loop has it done on the way in.
    let mut loaders: Vec<usize> = (0..function.blocks.len()).collect();
    innermost_loops(function).into_iter().for_each(|blocks| loaders[blocks.clone()].fill(blocks.start() - 1));
    let is_wide: Vec<bool> = function.blocks.iter().map(|block| block.wide).collect();
    let Function { blocks, levels, locals, .. } = function;
    let (mut loads, mut stores): (Vec<Vec<Inst>>, Vec<Vec<Inst>>) =
        (vec![Vec::new(); blocks.len()], vec![Vec::new(); blocks.len()]);
    let (mut places, mut copies): (FxHashMap<VReg, Mem>, FxHashMap<(VReg, usize), VReg>) = Default::default();
    for (block, loader) in blocks.iter_mut().zip(loaders) {
        block.rename(|vreg| {
            let home: usize = homes[vreg.vreg()];
            let is_scalar: bool = vreg.class() == GENERAL || (vreg.class() != MASK && !is_wide[home]);
            if !is_scalar || loader < home + FAR {
                return vreg;
            }
            let mnemonic: Mnemonic = if vreg.class() == GENERAL { Mnemonic::Mov } else { Mnemonic::Vmovsd };
            let place: Mem = *places.entry(vreg).or_insert_with(|| {
                *locals = locals.next_multiple_of(8) + 8;
                let place: Mem = Mem::at(Base::Locals, (*locals - 8) as i32, 8);
                let args = smallvec![Arg::Mem(place), Arg::Use(Reg { vreg, bytes: 8 })];
                stores[home].push(Inst { op: Op::Effect(mnemonic), def: None, args });
                place
            });
            *copies.entry((vreg, loader)).or_insert_with(|| {
                let copy: Reg = Reg { vreg: VReg::new(levels.len(), vreg.class()), bytes: 8 };
                levels.push(levels[vreg.vreg()]);
                loads[loader].push(Inst {
                    op: Op::Pure(mnemonic),
                    def: Some(copy),
                    args: smallvec![Arg::Def, Arg::Mem(place)],
                });
                copy.vreg
            })
        });
    }
    for ((block, loads), stores) in blocks.iter_mut().zip(loads).zip(stores) {
        block.insts.splice(..0, loads);
        block.insts.extend(stores);
    }
}
