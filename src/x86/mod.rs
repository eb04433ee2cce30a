//! From a loop program to x86-64 machine code.
//!
//! `lower` walks the statements and asks `select` for the instructions of each operation, as SSA over virtual
//! registers (`machine`). `tidy` settles operands, `allocate` assigns registers, and `encode` writes the bytes.

mod allocate;
mod code;
mod encode;
mod isa;
mod isolate;
pub(crate) mod libmvec;
mod listing;
mod lower;
mod machine;
mod park;
mod select;
#[cfg(test)]
mod tests;
mod tidy;

pub(crate) use code::{Code, Import, Target, context};
pub(crate) use encode::glue::{CAUSES, CONSTRUCTOR, OWNER_BYTES, STATIC_OPENMP, glue};
pub use isa::Isa;

use self::allocate::Allocated;
use self::encode::{Assembler, Label};
use self::lower::Role;
use self::machine::Function;
use self::select::Unit;
use crate::schedule::loops::LoopProgram;
use crate::source::Result;

/// Compiles the entry and every procedure that it reaches. The machine at hand need not support `isa`.
pub(crate) fn compile(loops: &LoopProgram, isa: Isa) -> Result<Code> {
    let mut unit: Unit = Unit::new(loops, isa);
    let mut assembler: Assembler = Assembler::new(isa);
    let labels: Vec<Label> = loops.procedures.iter().map(|_| assembler.label()).collect();
    let mut next: Option<(usize, Role)> = Some((0, Role::Entry));
    let mut part_stack: usize = 0;
    while let Some((position, role)) = next {
        let mut function: Function = lower::procedure(&loops.procedures[position], role, &mut unit);
        tidy::tidy(&mut function);
        park::park(&mut function);
        let allocated: Allocated = allocate::allocate(function, isa)?;
        let name: &str = &loops.procedures[position].name;
        if role == Role::Entry {
            assembler.symbol(name.to_owned());
            unit.code.entry_stack = encode::function(&allocated, &labels, &mut assembler)?;
        } else {
            assembler.symbol(format!("{name}.{position}"));
            assembler.bind(labels[position]);
            let stack: usize = encode::function(&allocated, &labels, &mut assembler)?;
            let most: &mut usize = if unit.is_part(position) { &mut part_stack } else { &mut unit.code.call_stack };
            *most = stack.max(*most);
        }
        next = unit.next_callee().map(|position| (position, Role::Callee));
    }
    unit.code.entry_stack += part_stack;
    assembler.finish(unit.code)
}
