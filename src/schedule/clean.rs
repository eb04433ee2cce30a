//! Removes the statements whose values nothing needs.

use smallvec::SmallVec;

use super::loops::{Block, Procedure, Stmt, Var};

/// What each variable, branch and loop needs. Branches and loops are numbered after the variables, in order.
struct Needs {
    needs: Vec<SmallVec<[u32; 4]>>,
    roots: Vec<u32>,
}

pub(super) fn clean(procedure: &mut Procedure) {
    let mut graph: Needs = Needs { needs: vec![SmallVec::new(); procedure.types.len()], roots: Vec::new() };
    graph.roots.extend(procedure.body.yields.iter().map(|var| var.0));
    graph.add(&procedure.body, None);
    let mut live: Vec<bool> = vec![false; graph.needs.len()];
    while let Some(at) = graph.roots.pop() {
        if !std::mem::replace(&mut live[at as usize], true) {
            graph.roots.extend(&graph.needs[at as usize]);
        }
    }
    sweep(&mut procedure.body, &live, &mut procedure.types.len());
}

impl Needs {
    fn link(&mut self, from: u32, to: impl IntoIterator<Item = Var>, around: Option<u32>) {
        self.needs[from as usize].extend(to.into_iter().map(|var| var.0).chain(around));
    }

    fn add(&mut self, block: &Block, around: Option<u32>) {
        for stmt in &block.stmts {
            let this: u32 = self.needs.len() as u32;
            match stmt {
                Stmt::Let(var, _) | Stmt::Load(var, _) => self.link(var.0, stmt.operands(), around),
                Stmt::If(branch) => {
                    self.needs.push(SmallVec::new());
                    self.link(this, [branch.cond], around);
                    for (k, result) in branch.results.iter().enumerate() {
                        self.link(result.0, [branch.then.yields[k], branch.otherwise.yields[k]], Some(this));
                    }
                }
                Stmt::Loop(repeated) => {
                    self.needs.push(SmallVec::new());
                    self.link(
                        this,
                        [repeated.lo, repeated.hi].into_iter().chain(repeated.test.iter().map(|test| test.yields[0])),
                        around,
                    );
                    self.link(this, repeated.mark_operands(), None);
                    for (carried, &next) in repeated.carried.iter().zip(&repeated.body.yields) {
                        self.link(carried.result.0, [carried.var], None);
                        self.link(carried.var.0, [carried.init, next], Some(this));
                    }
                }
                _ => self.roots.extend(stmt.operands().iter().map(|var| var.0).chain(around)),
            }
            stmt.blocks().into_iter().for_each(|inner| self.add(inner, Some(this)));
        }
    }
}

fn sweep(block: &mut Block, live: &[bool], next: &mut usize) {
    let is_live = |var: &Var| live[var.0 as usize];
    let keep = |vars: &mut Vec<Var>, kept: &[bool]| {
        *vars = vars.iter().zip(kept).filter(|(_, kept)| **kept).map(|(var, _)| *var).collect()
    };
    block.stmts.retain_mut(|stmt| {
        let this: usize = *next;
        match stmt {
            Stmt::Let(var, _) | Stmt::Load(var, _) => return is_live(var),
            Stmt::If(branch) => {
                let kept: Vec<bool> = branch.results.iter().map(is_live).collect();
                [&mut branch.results, &mut branch.then.yields, &mut branch.otherwise.yields]
                    .into_iter()
                    .for_each(|vars| keep(vars, &kept));
            }
            Stmt::Loop(repeated) => {
                let kept: Vec<bool> = repeated.carried.iter().map(|carried| is_live(&carried.var)).collect();
                keep(&mut repeated.body.yields, &kept);
                repeated.carried.retain(|carried| is_live(&carried.var));
            }
            _ => return true,
        }
        *next += 1;
        stmt.blocks_mut().into_iter().for_each(|inner| sweep(inner, live, next));
        live[this]
    });
}
