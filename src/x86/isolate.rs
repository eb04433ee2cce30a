//! Gives each innermost loop virtual registers of its own.
//!
//! The allocator splits a long live range only a few times, and then reloads it at every use, however hot. With copies
//! on the way into and out of a loop, the ranges inside are short and heavy, so they get registers, and the long ones
//! are spilled around the loop. The copies cost a little, so this is done only where a first allocation went badly.

use std::ops::RangeInclusive;

use regalloc2::{RegClass, VReg};
use rustc_hash::FxHashMap;
use smallvec::smallvec;

use super::machine::{Arg, Block, End, Function, Inst, Op, Reg};

/// The blocks of each innermost loop, from its head to its back edge. The block before leads to the head, and the
/// block after is its one exit that is not a jump.
pub(super) fn innermost_loops(function: &Function) -> Vec<RangeInclusive<usize>> {
    let mut loops: Vec<RangeInclusive<usize>> = Vec::new();
    for (number, block) in function.blocks.iter().enumerate() {
        if let End::Jump(head, _) = block.end
            && head <= number
            && loops.last().is_none_or(|last| *last.end() < head)
        {
            loops.push(head..=number);
        }
    }
    loops
}

/// Isolates the registers of these classes.
pub(super) fn isolate(function: &mut Function, classes: &[RegClass]) {
    let mut homes: Vec<usize> = vec![0; function.levels.len()];
    for (number, block) in function.blocks.iter().enumerate() {
        block.defs().for_each(|vreg| homes[vreg.vreg()] = number);
    }
    let loops: Vec<RangeInclusive<usize>> = innermost_loops(function);
    let mut owners: Vec<Option<&RangeInclusive<usize>>> = vec![None; function.blocks.len()];
    loops.iter().for_each(|blocks| owners[blocks.clone()].fill(Some(blocks)));
    let mut copies: Copies<'_> = Copies { levels: &mut function.levels, made: FxHashMap::default(), insts: Vec::new() };
    for (number, block) in function.blocks.iter_mut().enumerate() {
        block.rename(|mut vreg| {
            let (from, to) = (owners[homes[vreg.vreg()]], owners[number]);
            if from != to && classes.contains(&vreg.class()) {
                vreg = from.map_or(vreg, |blocks| copies.shared(vreg, Spot::Start(blocks.end() + 1)));
                vreg = to.map_or(vreg, |blocks| copies.shared(vreg, Spot::End(blocks.start() - 1)));
            }
            vreg
        });
        // A jump into or out of a loop would otherwise tie its arguments to the parameters on the other side.
        if let End::Jump(target, args) = &mut block.end
            && owners[*target] != owners[number]
        {
            let crossing = args.iter_mut().filter(|arg| classes.contains(&arg.class()));
            crossing.for_each(|arg| *arg = copies.copy(*arg, Spot::End(number)));
        }
    }
    let mut firsts: Vec<Vec<Inst>> = vec![Vec::new(); function.blocks.len()];
    for (spot, inst) in copies.insts {
        match spot {
            Spot::Start(number) => firsts[number].push(inst),
            Spot::End(number) => function.blocks[number].insts.push(inst),
        }
    }
    function
        .blocks
        .iter_mut()
        .zip(firsts)
        .for_each(|(block, first): (&mut Block, _)| drop(block.insts.splice(..0, first)));
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Spot {
    Start(usize),
    End(usize),
}

struct Copies<'a> {
    levels: &'a mut Vec<u16>,
    made: FxHashMap<(VReg, Spot), VReg>,
    insts: Vec<(Spot, Inst)>,
}

impl Copies<'_> {
    fn copy(&mut self, source: VReg, spot: Spot) -> VReg {
        let copy: VReg = VReg::new(self.levels.len(), source.class());
        self.levels.push(self.levels[source.vreg()]);
        let [def, source]: [Reg; 2] = [copy, source].map(|vreg| Reg { vreg, bytes: 8 });
        self.insts.push((spot, Inst { op: Op::Copy, def: Some(def), args: smallvec![Arg::Def, Arg::Any(source)] }));
        copy
    }

    fn shared(&mut self, source: VReg, spot: Spot) -> VReg {
        self.made.get(&(source, spot)).copied().unwrap_or_else(|| {
            let copy: VReg = self.copy(source, spot);
            self.made.insert((source, spot), copy);
            copy
        })
    }
}
