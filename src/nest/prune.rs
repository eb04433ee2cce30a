//! Dead code elimination.

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::{Block, Loop, Stmt};
use crate::schedule::loops::{self, Var};

/// Branches are numbered from here on, in order. A loop goes by its index.
const FIRST_BRANCH: u32 = 1 << 31;

/// What each variable, branch and loop needs.
#[derive(Default)]
struct Needs {
    needs: FxHashMap<Var, SmallVec<[Var; 4]>>,
    roots: Vec<Var>,
    branches: u32,
}

/// Removes the statements that neither a yield nor an effect needs.
pub(crate) fn prune(block: &mut Block) {
    let mut graph: Needs = Needs { roots: block.yields.clone(), ..Needs::default() };
    graph.add(block, None);
    let mut live: FxHashSet<Var> = FxHashSet::default();
    while let Some(var) = graph.roots.pop() {
        if live.insert(var) {
            graph.roots.extend(graph.needs.get(&var).into_iter().flatten());
        }
    }
    sweep(block, &live, &mut 0);
}

impl Loop {
    /// The loop without the dead statements inside it. It carries what it did.
    pub fn pruned(self) -> Loop {
        let yields: Vec<Var> = self.results().into_iter().chain([self.index]).collect();
        let mut block: Block = Block { stmts: vec![Stmt::Loop(Box::new(self))], yields };
        prune(&mut block);
        match block.stmts.pop() {
            Some(Stmt::Loop(repeated)) => *repeated,
            _ => unreachable!("a loop whose index is needed stays"),
        }
    }
}

impl Needs {
    fn link(&mut self, from: Var, to: impl IntoIterator<Item = Var>, around: Option<Var>) {
        self.needs.entry(from).or_default().extend(to.into_iter().chain(around));
    }

    fn add(&mut self, block: &Block, around: Option<Var>) {
        for stmt in &block.stmts {
            let this: Var = match stmt {
                Stmt::Let(var, _) | Stmt::Load(var, _) | Stmt::Other(loops::Stmt::Slot(var, _)) => {
                    self.link(*var, stmt.operands(), around);
                    continue;
                }
                Stmt::Store(..) | Stmt::Other(_) => {
                    self.roots.extend(stmt.operands().into_iter().chain(around));
                    continue;
                }
                Stmt::If(branch) => {
                    let this: Var = Var(FIRST_BRANCH + self.branches);
                    self.branches += 1;
                    self.link(this, [branch.cond], around);
                    for (k, &result) in branch.results.iter().enumerate() {
                        self.link(result, branch.arms.iter().map(|arm| arm.yields[k]), Some(this));
                    }
                    this
                }
                Stmt::Loop(repeated) => {
                    let (this, test) = (repeated.index, repeated.test.iter().map(|test| test.yields[0]));
                    self.link(this, repeated.lo.atoms().chain(repeated.hi.atoms()).chain(test), around);
                    for (carried, &next) in repeated.carried.iter().zip(&repeated.body.yields) {
                        self.link(carried.result, [carried.var], None);
                        self.link(carried.var, [carried.init, next], Some(this));
                    }
                    this
                }
            };
            stmt.blocks().into_iter().for_each(|inner| self.add(inner, Some(this)));
        }
    }
}

fn sweep(block: &mut Block, live: &FxHashSet<Var>, branches: &mut u32) {
    let keep = |vars: &mut Vec<Var>, kept: &[bool]| {
        let mut kept = kept.iter();
        vars.retain(|_| kept.next() == Some(&true));
    };
    block.stmts.retain_mut(|stmt| {
        let this: Var = match stmt {
            Stmt::Let(var, _) | Stmt::Load(var, _) | Stmt::Other(loops::Stmt::Slot(var, _)) => {
                return live.contains(var);
            }
            Stmt::Store(..) | Stmt::Other(_) => return true,
            Stmt::If(branch) => {
                let kept: Vec<bool> = branch.results.iter().map(|result| live.contains(result)).collect();
                keep(&mut branch.results, &kept);
                branch.arms.iter_mut().for_each(|arm| keep(&mut arm.yields, &kept));
                *branches += 1;
                Var(FIRST_BRANCH + *branches - 1)
            }
            Stmt::Loop(repeated) => {
                let kept: Vec<bool> = repeated.carried.iter().map(|carried| live.contains(&carried.var)).collect();
                keep(&mut repeated.body.yields, &kept);
                repeated.carried.retain(|carried| live.contains(&carried.var));
                repeated.index
            }
        };
        stmt.blocks_mut().into_iter().for_each(|inner| sweep(inner, live, branches));
        live.contains(&this)
    });
}
