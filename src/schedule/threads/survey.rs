//! Whether a loop can move to a procedure of its own, and what it would need there.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::schedule::loops::{Block, Carried, Expr, Loop, Stmt, Var};

/// The most statements of a loop that is split. It bounds the code that is written twice, and a part's frame.
const STATEMENT_LIMIT: usize = 8_000;

pub(super) struct Survey<'a> {
    /// What the loop uses from outside, besides its initial values, in the order of first use.
    pub captured: Vec<Var>,
    /// What it defines, with the expression where there is one.
    pub inside: FxHashMap<Var, Option<&'a Expr>>,
    /// Whether it allocates or frees, and so may free a spare.
    pub uses_heap: bool,
    seen: FxHashSet<Var>,
    statements: usize,
}

impl<'a> Survey<'a> {
    /// There is none for a loop that calls out, since a part has neither the stack nor the library's threads for that.
    pub fn of(repeated: &'a Loop) -> Option<Survey<'a>> {
        let is_spare = |carried: &Carried| repeated.spares.iter().any(|spare| spare.var == carried.var);
        if repeated.test.is_some() || !repeated.carried.iter().all(|it| it.reduction.is_some() || is_spare(it)) {
            return None;
        }
        let mut survey: Survey = Survey {
            captured: Vec::new(),
            inside: FxHashMap::default(),
            uses_heap: false,
            seen: FxHashSet::default(),
            statements: 0,
        };
        survey.uses([repeated.lo, repeated.hi]);
        survey.uses(repeated.spares.iter().map(|spare| spare.count));
        survey.uses(repeated.buckets.iter().map(|buckets| buckets.pointer));
        survey.uses(repeated.stream.into_iter().flat_map(|stream| stream.operands()));
        survey.enter(repeated);
        survey.block(&repeated.body)?;
        Some(survey)
    }

    fn uses(&mut self, vars: impl IntoIterator<Item = Var>) {
        let is_new = |var: &Var| !self.inside.contains_key(var) && self.seen.insert(*var);
        self.captured.extend(vars.into_iter().filter(is_new));
    }

    fn enter(&mut self, repeated: &Loop) {
        let vars = repeated.carried.iter().map(|carried| carried.var).chain([repeated.index]);
        self.inside.extend(vars.map(|var| (var, None)));
    }

    fn block(&mut self, block: &'a Block) -> Option<()> {
        self.statements = Some(self.statements + block.stmts.len()).filter(|&count| count <= STATEMENT_LIMIT)?;
        for stmt in &block.stmts {
            self.uses(stmt.operands());
            match stmt {
                Stmt::Call { .. } | Stmt::Foreign(_) | Stmt::Fork { .. } => return None,
                Stmt::Alloc { .. } | Stmt::Free(_) => self.uses_heap = true,
                Stmt::Loop(inner) => self.enter(inner),
                _ => {}
            }
            stmt.blocks().into_iter().try_for_each(|inner| self.block(inner))?;
            let expr: Option<&Expr> = if let Stmt::Let(_, expr) = stmt { Some(expr) } else { None };
            self.inside.extend(stmt.results().into_iter().map(|var| (var, expr)));
        }
        self.uses(block.yields.iter().copied());
        Some(())
    }
}
