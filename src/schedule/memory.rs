//! Which memory each statement of a procedure reads and writes.
//!
//! Pointers fall into classes: those of one class may point into one buffer, and those of two never do. Arguments are
//! apart, and so are allocations, until buffers are reused.

use rustc_hash::FxHashSet;

use super::loops::{Address, Block, Expr, POINTER, Procedure, Stmt, Var};

#[derive(Default)]
pub(super) struct Classes(Vec<u32>);

/// What a statement does and needs, with all that is inside it.
#[derive(Clone, Default)]
pub(super) struct Effects {
    pub reads: FxHashSet<Var>,
    pub writes: FxHashSet<Var>,
    pub uses: FxHashSet<Var>,
    /// Whether what follows may count on it: it can fail.
    pub guards: bool,
    /// Whether it calls out, and so may print or take any time.
    pub calls: bool,
    pub has_loop: bool,
}

impl Classes {
    pub fn of(procedure: &Procedure) -> Classes {
        let mut classes: Classes = Classes((0..procedure.types.len() as u32).collect());
        classes.add(&procedure.body, procedure);
        for var in 0..classes.0.len() {
            classes.0[var] = classes.class(Var(var as u32)).0;
        }
        classes
    }

    /// The pointer that stands for all of its class.
    pub fn class(&self, mut pointer: Var) -> Var {
        while self.0[pointer.0 as usize] != pointer.0 {
            pointer = Var(self.0[pointer.0 as usize]);
        }
        pointer
    }

    fn add(&mut self, block: &Block, procedure: &Procedure) {
        // A null pointer points into nothing.
        let constants = procedure.body.stmts.iter().filter_map(|stmt| match stmt {
            Stmt::Let(var, Expr::Const(_)) if procedure.types[var.0 as usize] == POINTER => Some(*var),
            _ => None,
        });
        let constants: FxHashSet<Var> = constants.collect();
        let mut pending: Vec<&Block> = vec![block];
        let mut join = |a: Var, b: Var| {
            if procedure.types[a.0 as usize] == POINTER && !constants.contains(&b) {
                let (a, b) = (self.class(a), self.class(b));
                self.0[a.max(b).0 as usize] = a.min(b).0;
            }
        };
        while let Some(block) = pending.pop() {
            for stmt in &block.stmts {
                match stmt {
                    Stmt::Let(var, Expr::Pointer(address, _)) | Stmt::Load(var, address) => join(*var, address.base),
                    Stmt::Store(address, value) => join(*value, address.base),
                    Stmt::Let(var, Expr::Select { a, b, .. }) => [a, b].into_iter().for_each(|&arm| join(*var, arm)),
                    Stmt::If(branch) => {
                        let arms = [&branch.then, &branch.otherwise].into_iter();
                        arms.flat_map(|arm| branch.results.iter().zip(&arm.yields))
                            .for_each(|(&result, &given)| join(result, given));
                    }
                    Stmt::Loop(repeated) => {
                        for (carried, &next) in repeated.carried.iter().zip(&repeated.body.yields) {
                            [carried.init, carried.result, next].into_iter().for_each(|other| join(carried.var, other));
                        }
                    }
                    _ => {}
                }
                pending.extend(stmt.blocks());
            }
        }
    }

    /// The classes of the slots in a block.
    pub fn of_slots(&self, block: &Block) -> FxHashSet<Var> {
        let (mut slots, mut pending): (FxHashSet<Var>, Vec<&Stmt>) =
            (FxHashSet::default(), block.stmts.iter().collect());
        while let Some(stmt) = pending.pop() {
            slots.extend(if let Stmt::Slot(pointer, _) = stmt { Some(self.class(*pointer)) } else { None });
            pending.extend(stmt.blocks().into_iter().flat_map(|inner| &inner.stmts));
        }
        slots
    }

    /// Removes the buffers that are written and never read, as one is whose every load was forwarded.
    pub fn drop_unread(&self, procedure: &mut Procedure) {
        let outside = procedure.params.iter().chain(&procedure.body.yields);
        let mut kept: FxHashSet<Var> = outside.map(|&pointer| self.class(pointer)).collect();
        let mut pending: Vec<&Block> = vec![&procedure.body];
        while let Some(block) = pending.pop() {
            for stmt in &block.stmts {
                match stmt {
                    Stmt::Let(_, Expr::Pointer(..)) | Stmt::Store(..) | Stmt::Alloc { .. } | Stmt::Free(_) => {}
                    _ => kept.extend(stmt.operands().into_iter().chain(stmt.results()).map(|var| self.class(var))),
                }
                pending.extend(stmt.blocks());
            }
        }
        let mut pending: Vec<&mut Block> = vec![&mut procedure.body];
        while let Some(block) = pending.pop() {
            block.stmts.retain(|stmt| match *stmt {
                Stmt::Store(Address { base: pointer, .. }, _) | Stmt::Alloc { pointer, .. } | Stmt::Free(pointer) => {
                    kept.contains(&self.class(pointer))
                }
                Stmt::Let(pointer, Expr::Pointer(..)) => kept.contains(&self.class(pointer)),
                _ => true,
            });
            pending.extend(block.stmts.iter_mut().flat_map(Stmt::blocks_mut));
        }
    }

    pub fn effects(&self, stmt: &Stmt) -> Effects {
        let (mut effects, mut pending) = (Effects::default(), vec![stmt]);
        while let Some(stmt) = pending.pop() {
            effects.uses.extend(stmt.operands());
            match stmt {
                Stmt::Load(_, address) => _ = effects.reads.insert(self.class(address.base)),
                Stmt::Store(address, _) => _ = effects.writes.insert(self.class(address.base)),
                Stmt::Free(pointer) => _ = effects.writes.insert(self.class(*pointer)),
                Stmt::Check { .. } => effects.guards = true,
                Stmt::Call { .. } | Stmt::Foreign(_) => {
                    effects.writes.extend(stmt.operands().into_iter().map(|operand| self.class(operand)));
                    effects.calls = true;
                }
                Stmt::Loop(_) => effects.has_loop = true,
                _ => {}
            }
            for block in stmt.blocks() {
                effects.uses.extend(&block.yields);
                pending.extend(&block.stmts);
            }
        }
        effects
    }
}

impl Effects {
    /// The classes that one of the two writes and the other touches.
    pub fn conflicts<'a>(&'a self, other: &'a Effects) -> impl Iterator<Item = Var> + 'a {
        let touched = self.writes.iter().filter(|class| other.reads.contains(class) || other.writes.contains(class));
        touched.chain(other.writes.iter().filter(|class| self.reads.contains(class))).copied()
    }

    pub fn add(&mut self, other: &Effects) {
        self.reads.extend(&other.reads);
        self.writes.extend(&other.writes);
        self.uses.extend(&other.uses);
        self.guards |= other.guards;
        self.calls |= other.calls;
        self.has_loop |= other.has_loop;
    }
}
