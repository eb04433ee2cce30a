//! The parts of statements, for passes over a loop program.

use smallvec::{SmallVec, smallvec};

use super::loops::{Address, Block, Expr, Loop, Stmt, Stream, Var};

impl Stmt {
    /// The variables that the statement itself reads, without those in its blocks.
    pub fn operands(&self) -> SmallVec<[Var; 3]> {
        let of_address = |address: &Address| std::iter::once(address.base).chain(address.index);
        match self {
            Stmt::Let(_, expr) => expr.operands(),
            Stmt::Load(_, address) => of_address(address).collect(),
            Stmt::Store(address, value) => of_address(address).chain([*value]).collect(),
            Stmt::Alloc { count: var, .. } | Stmt::Free(var) | Stmt::Fork { frame: var, .. } => {
                SmallVec::from_slice(&[*var])
            }
            Stmt::Slot(..) => SmallVec::new(),
            Stmt::Check { holds, shown, .. } => std::iter::once(holds).chain(shown).copied().collect(),
            Stmt::If(branch) => SmallVec::from_slice(&[branch.cond]),
            Stmt::Loop(repeated) => [repeated.lo, repeated.hi]
                .into_iter()
                .chain(repeated.carried.iter().map(|carried| carried.init))
                .chain(repeated.mark_operands())
                .collect(),
            Stmt::Call { args, .. } => args[..].into(),
            Stmt::Foreign(call) => call.args[..].into(),
        }
    }

    /// [`Stmt::operands`], to change them.
    pub fn operands_mut(&mut self) -> SmallVec<[&mut Var; 3]> {
        fn of_address(address: &mut Address) -> impl Iterator<Item = &mut Var> {
            std::iter::once(&mut address.base).chain(&mut address.index)
        }
        match self {
            Stmt::Let(_, Expr::Const(_) | Expr::Table(_)) | Stmt::Slot(..) => SmallVec::new(),
            Stmt::Let(_, Expr::Prim(_, args)) => args.iter_mut().collect(),
            Stmt::Let(_, Expr::Select { cond, a, b, .. }) => [cond, a, b].into(),
            Stmt::Let(_, Expr::Pointer(address, _)) | Stmt::Load(_, address) => of_address(address).collect(),
            Stmt::Store(address, value) => of_address(address).chain([value]).collect(),
            Stmt::Let(_, Expr::Convert(var)) | Stmt::Alloc { count: var, .. } | Stmt::Free(var) => smallvec![var],
            Stmt::Fork { frame, .. } => smallvec![frame],
            Stmt::Check { holds, shown, .. } => std::iter::once(holds).chain(shown).collect(),
            Stmt::If(branch) => smallvec![&mut branch.cond],
            Stmt::Loop(repeated) => {
                let Loop { lo, hi, carried, buckets, stream, .. } = &mut **repeated;
                let buckets = buckets.iter_mut().flat_map(|it| it.extents.iter_mut().chain([&mut it.pointer]));
                let marks = buckets.chain(stream.iter_mut().flat_map(Stream::operands_mut));
                [lo, hi].into_iter().chain(carried.iter_mut().map(|carried| &mut carried.init)).chain(marks).collect()
            }
            Stmt::Call { args, .. } => args.iter_mut().collect(),
            Stmt::Foreign(call) => call.args.iter_mut().collect(),
        }
    }

    /// The variables that the statement defines for what follows it.
    pub fn results(&self) -> SmallVec<[Var; 3]> {
        match self {
            Stmt::Let(var, _) | Stmt::Load(var, _) | Stmt::Slot(var, _) | Stmt::Alloc { pointer: var, .. } => {
                SmallVec::from_slice(&[*var])
            }
            Stmt::Store(..) | Stmt::Free(_) | Stmt::Check { .. } | Stmt::Fork { .. } => SmallVec::new(),
            Stmt::If(branch) => branch.results[..].into(),
            Stmt::Loop(repeated) => repeated.carried.iter().map(|carried| carried.result).collect(),
            Stmt::Call { results, .. } => results[..].into(),
            Stmt::Foreign(call) => call.result.into_iter().collect(),
        }
    }

    /// [`Stmt::results`], to change them.
    pub fn results_mut(&mut self) -> SmallVec<[&mut Var; 3]> {
        match self {
            Stmt::Let(var, _) | Stmt::Load(var, _) | Stmt::Slot(var, _) | Stmt::Alloc { pointer: var, .. } => {
                smallvec![var]
            }
            Stmt::Store(..) | Stmt::Free(_) | Stmt::Check { .. } | Stmt::Fork { .. } => SmallVec::new(),
            Stmt::If(branch) => branch.results.iter_mut().collect(),
            Stmt::Loop(repeated) => repeated.carried.iter_mut().map(|carried| &mut carried.result).collect(),
            Stmt::Call { results, .. } => results.iter_mut().collect(),
            Stmt::Foreign(call) => call.result.iter_mut().collect(),
        }
    }

    pub fn blocks(&self) -> SmallVec<[&Block; 2]> {
        match self {
            Stmt::If(branch) => [&branch.then, &branch.otherwise].into(),
            Stmt::Loop(repeated) => repeated.test.iter().chain([&repeated.body]).collect(),
            _ => SmallVec::new(),
        }
    }

    pub fn blocks_mut(&mut self) -> SmallVec<[&mut Block; 2]> {
        match self {
            Stmt::If(branch) => [&mut branch.then, &mut branch.otherwise].into(),
            Stmt::Loop(repeated) => repeated.test.iter_mut().chain([&mut repeated.body]).collect(),
            _ => SmallVec::new(),
        }
    }
}

impl Block {
    /// Changes every variable in it.
    pub fn rename(&mut self, name: &impl Fn(Var) -> Var) {
        for stmt in &mut self.stmts {
            stmt.operands_mut().into_iter().for_each(|var| *var = name(*var));
            stmt.results_mut().into_iter().for_each(|var| *var = name(*var));
            if let Stmt::Loop(repeated) = stmt {
                let Loop { index, carried, spares, .. } = &mut **repeated;
                let spares = spares.iter_mut().flat_map(|spare| [&mut spare.var, &mut spare.count]);
                carried.iter_mut().map(|it| &mut it.var).chain([index]).chain(spares).for_each(|var| *var = name(*var));
            }
            stmt.blocks_mut().into_iter().for_each(|inner| inner.rename(name));
        }
        self.yields.iter_mut().for_each(|var| *var = name(*var));
    }
}

impl Loop {
    /// The variables that describe its buckets and its stream.
    pub fn mark_operands(&self) -> impl Iterator<Item = Var> {
        let buckets = self.buckets.iter().flat_map(|buckets| buckets.extents.iter().copied().chain([buckets.pointer]));
        buckets.chain(self.stream.into_iter().flat_map(Stream::operands))
    }
}

impl Stream {
    pub fn operands(self) -> impl Iterator<Item = Var> {
        std::iter::once(self.is_large).chain(self.ahead)
    }

    pub fn operands_mut(&mut self) -> impl Iterator<Item = &mut Var> {
        std::iter::once(&mut self.is_large).chain(&mut self.ahead)
    }
}

impl Expr {
    pub fn operands(&self) -> SmallVec<[Var; 3]> {
        match self {
            Expr::Const(_) | Expr::Table(_) => SmallVec::new(),
            Expr::Prim(_, args) => args.clone(),
            Expr::Convert(var) => SmallVec::from_slice(&[*var]),
            Expr::Select { cond, a, b, .. } => SmallVec::from_slice(&[*cond, *a, *b]),
            Expr::Pointer(address, _) => std::iter::once(address.base).chain(address.index).collect(),
        }
    }
}
