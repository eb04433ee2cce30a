//! The parts of statements.

use rustc_hash::FxHashSet;
use smallvec::{SmallVec, smallvec};

use super::{Access, Block, Expr, Loop, Poly, Stmt};
use crate::schedule::loops::{self, Var};

impl Expr {
    pub fn operands(&self) -> SmallVec<[Var; 4]> {
        match self {
            Expr::Const(_) => SmallVec::new(),
            Expr::Prim(_, args) => args[..].into(),
            Expr::Convert(from) => smallvec![*from],
            Expr::Select(parts) => parts[..].into(),
            Expr::Affine { value, .. } => value.atoms().collect(),
        }
    }
}

impl Access {
    /// The subscripts by which it is compared with another access.
    pub fn subscripts(&self) -> &[Poly] {
        if self.axes.is_empty() { std::slice::from_ref(&self.flat) } else { &self.axes }
    }

    fn operands(&self) -> impl Iterator<Item = Var> {
        self.axes.iter().chain([&self.flat]).flat_map(Poly::atoms).chain([self.array])
    }

    /// The access with `change` made to each polynomial.
    pub fn mapped(&self, mut change: impl FnMut(&Poly) -> Poly) -> Access {
        Access { flat: change(&self.flat), axes: self.axes.iter().map(change).collect(), ..*self }
    }
}

impl Stmt {
    /// The variables that the statement itself reads, without those in its blocks.
    pub fn operands(&self) -> SmallVec<[Var; 4]> {
        match self {
            Stmt::Let(_, expr) => expr.operands(),
            Stmt::Load(_, access) => access.operands().collect(),
            Stmt::Store(access, value) => access.operands().chain([*value]).collect(),
            Stmt::If(branch) => smallvec![branch.cond],
            Stmt::Loop(repeated) => repeated.lo.atoms().chain(repeated.hi.atoms()).chain(repeated.inits()).collect(),
            Stmt::Other(other) => other.operands()[..].into(),
        }
    }

    /// The variables that the statement defines for what follows it.
    pub fn results(&self) -> SmallVec<[Var; 4]> {
        match self {
            Stmt::Let(var, _) | Stmt::Load(var, _) => smallvec![*var],
            Stmt::Store(..) => SmallVec::new(),
            Stmt::If(branch) => branch.results[..].into(),
            Stmt::Loop(repeated) => repeated.results().into(),
            Stmt::Other(other) => other.results()[..].into(),
        }
    }

    pub fn access(&self) -> Option<&Access> {
        match self {
            Stmt::Load(_, access) | Stmt::Store(access, _) => Some(access),
            _ => None,
        }
    }

    pub fn as_loop(&self) -> Option<&Loop> {
        if let Stmt::Loop(repeated) = self { Some(repeated) } else { None }
    }

    pub fn is_check(&self) -> bool {
        matches!(self, Stmt::Other(loops::Stmt::Check { .. }))
    }

    pub fn blocks(&self) -> SmallVec<[&Block; 2]> {
        match self {
            Stmt::If(branch) => branch.arms.iter().collect(),
            Stmt::Loop(repeated) => repeated.blocks().collect(),
            _ => SmallVec::new(),
        }
    }

    pub fn blocks_mut(&mut self) -> SmallVec<[&mut Block; 2]> {
        match self {
            Stmt::If(branch) => branch.arms.iter_mut().collect(),
            Stmt::Loop(repeated) => repeated.test.iter_mut().chain([&mut repeated.body]).collect(),
            _ => SmallVec::new(),
        }
    }

    /// The statement and all inside it, in order.
    pub fn all(&self) -> impl Iterator<Item = &Stmt> {
        all(vec![std::slice::from_ref(self).iter()])
    }

    /// All that the statement and those inside it read.
    pub fn uses(&self) -> impl Iterator<Item = Var> {
        let yields = |stmt: &Stmt| stmt.blocks().into_iter().flat_map(|block| block.yields.clone()).collect::<Vec<_>>();
        self.all().flat_map(move |stmt| stmt.operands().into_iter().chain(yields(stmt)))
    }

    /// Whether it does nothing but define values.
    pub fn is_pure(&self) -> bool {
        self.all().all(|stmt| !matches!(stmt, Stmt::Store(..) | Stmt::Other(_)))
    }
}

fn all<'a>(mut pending: Vec<std::slice::Iter<'a, Stmt>>) -> impl Iterator<Item = &'a Stmt> {
    std::iter::from_fn(move || {
        loop {
            if let Some(stmt) = pending.last_mut()?.next() {
                pending.extend(stmt.blocks().into_iter().rev().map(|block| block.stmts.iter()));
                return Some(stmt);
            }
            pending.pop();
        }
    })
}

impl Block {
    /// Its statements and all inside them, in order.
    pub fn all(&self) -> impl Iterator<Item = &Stmt> {
        all(vec![self.stmts.iter()])
    }

    /// The variables that it reads and does not define, in order of first use.
    pub fn free(&self) -> Vec<Var> {
        let mut seen: FxHashSet<Var> = self.all().flat_map(Stmt::results).collect();
        for repeated in self.all().filter_map(Stmt::as_loop) {
            seen.extend(repeated.carried.iter().map(|carried| carried.var).chain([repeated.index]));
        }
        self.stmts
            .iter()
            .flat_map(Stmt::uses)
            .chain(self.yields.iter().copied())
            .filter(|&var| seen.insert(var))
            .collect()
    }
}

impl Loop {
    pub fn blocks(&self) -> impl Iterator<Item = &Block> {
        self.test.iter().chain([&self.body])
    }

    /// All statements inside it, in order.
    pub fn all(&self) -> impl Iterator<Item = &Stmt> {
        self.blocks().flat_map(Block::all)
    }

    pub fn inner_loops(&self) -> impl Iterator<Item = &Loop> {
        self.all().filter_map(Stmt::as_loop)
    }

    pub fn is_innermost(&self) -> bool {
        self.inner_loops().next().is_none()
    }

    /// Whether it checks, allocates or calls.
    pub fn has_others(&self) -> bool {
        self.all().any(|stmt| matches!(stmt, Stmt::Other(_)))
    }

    /// All that its statements read.
    pub fn uses(&self) -> FxHashSet<Var> {
        let of =
            |block: &Block| block.stmts.iter().flat_map(Stmt::uses).chain(block.yields.clone()).collect::<Vec<_>>();
        self.blocks().flat_map(of).collect()
    }

    /// The atoms of the subscripts and the bounds inside it.
    pub fn atoms(&self) -> FxHashSet<Var> {
        let subscripts = self.all().filter_map(Stmt::access).map(|access| &access.flat);
        let bounds = self.inner_loops().flat_map(|inner| [&inner.lo, &inner.hi]);
        subscripts.chain(bounds).flat_map(Poly::atoms).collect()
    }

    /// Changes every statement inside it, the outer ones first.
    pub fn for_each_mut(&mut self, change: &mut impl FnMut(&mut Stmt)) {
        fn visit(block: &mut Block, change: &mut impl FnMut(&mut Stmt)) {
            for stmt in &mut block.stmts {
                change(stmt);
                stmt.blocks_mut().into_iter().for_each(|inner| visit(inner, change));
            }
        }
        self.test.iter_mut().chain([&mut self.body]).for_each(|block| visit(block, change));
    }
}
