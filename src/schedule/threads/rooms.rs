//! The memory that each part of a split loop has to itself. The caller allocates all of it before the fork, and runs
//! the loop whole if any is refused.

use crate::ir::{Prim, Scalar, Site};
use crate::schedule::code::{Code, Scope};
use crate::schedule::loops::{Address, Block, Expr, POINTER, Stmt, Var};

/// The bytes of a cache line and of the one that is fetched with it.
const LINE_PAIR: usize = 128;

/// Room for `count` elements for each part.
#[derive(Clone, Copy)]
pub(super) struct Rooms {
    pub all: Var,
    pub count: Var,
    pub elem: Scalar,
}

/// Allocates rooms of these sizes if they are `wanted`. Gives whether they were wanted and all granted. If not, none
/// is held.
pub(super) fn allocate(code: &mut Code, sizes: &[(Scalar, Var)], parts: u32, wanted: Var) -> (Var, Vec<Rooms>) {
    if sizes.is_empty() {
        return (wanted, Vec::new());
    }
    let (parts, null, no): (Var, Var, Var) = (code.number(parts.into()), code.null(), code.truth(false));
    code.enter(Scope::Arm(None));
    let mut request = |&(elem, count): &(Scalar, Var)| {
        let pointer: Var = code.fresh(POINTER);
        let count: Var = Rooms { all: pointer, count, elem }.start(code, parts);
        code.push(Stmt::Alloc { pointer, elem, count, site: Site::default(), or_null: true });
        pointer
    };
    let pointers: Vec<Var> = sizes.iter().map(&mut request).collect();
    let tests: Vec<Var> = pointers.iter().map(|&pointer| code.prim(Prim::Ne, &[pointer, null])).collect();
    let granted: Var = code.all(&tests);
    let release: Block = Block { stmts: pointers.iter().copied().map(Stmt::Free).collect(), yields: Vec::new() };
    code.branch(granted, Block::default(), release, false);
    let then: Block = code.close([&[granted], &pointers[..]].concat());
    let otherwise: Block = Block { stmts: Vec::new(), yields: [vec![no], vec![null; sizes.len()]].concat() };
    let results: Vec<Var> = code.branch(wanted, then, otherwise, false);
    (results[0], sizes.iter().zip(&results[1..]).map(|(&(elem, count), &all)| Rooms { all, count, elem }).collect())
}

impl Rooms {
    /// The position of a part's first element. No two parts share a cache line.
    fn start(&self, code: &mut Code, part: Var) -> Var {
        let line: i64 = (LINE_PAIR / self.elem.bytes()) as i64;
        let padded: Var = code.with(Prim::Add, self.count, 2 * line - 1);
        let stride: Var = code.with(Prim::And, padded, -line);
        code.prim(Prim::Mul, &[part, stride])
    }

    pub fn of_part(&self, code: &mut Code, part: Var) -> Var {
        let start: Address = Address { base: self.all, index: Some(self.start(code, part)), offset: 0 };
        code.define(Expr::Pointer(start, self.elem), POINTER, false)
    }
}
