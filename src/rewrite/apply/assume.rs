//! Takes a function's precondition as fact. It is checked before anything else runs, so it holds for every class.

use super::Writer;
use crate::affine::{Domain, Interval};
use crate::ir::typing::Known;
use crate::ir::{Function, Id, Node, Op, Prim, Type};
use crate::rewrite::graph::{Form, Query, Reading, form};

/// One fact can simplify another, so they are read this often.
const ROUNDS: usize = 2;

impl Writer<'_> {
    pub fn assume(&mut self, precondition: &Function) {
        let dag = &precondition.dag;
        let tests =
            precondition.roots().filter(|&root| dag[root].op == Op::Require).map(|root| &dag[dag[root].args[0]]);
        let is_on_tables: bool = !precondition.tables.is_empty();
        let tests: Vec<&Node> =
            tests.filter(|test| !is_on_tables && test.args.len() == 2 && dag.ty(test.args[0]) == Type::INDEX).collect();
        for test in tests.iter().cycle().take(ROUNDS * tests.len()) {
            if let (Op::Prim(prim), Some(sides)) = (test.op, self.import(dag, test.args.iter().copied())) {
                self.learn(prim, sides[0], sides[1]);
            }
        }
    }

    fn learn(&mut self, prim: Prim, a: Id, b: Id) -> Option<()> {
        let excess: Form = form(&self.graph, a, Reading::Exact).minus(&form(&self.graph, b, Reading::Exact));
        match prim {
            Prim::Ge => self.learn_nonnegative(excess),
            Prim::Gt => self.learn_nonnegative(excess.offset(-1)),
            Prim::Le => self.learn_nonnegative(excess.scaled(-1)),
            Prim::Lt => self.learn_nonnegative(excess.scaled(-1).offset(-1)),
            Prim::Eq => self.learn_zero(&excess),
            _ => None,
        }?;
        self.outdated = self.size();
        self.replaced.retain(|node, _| matches!(node.op, Op::Extent(_)));
        self.rebuild();
        Some(())
    }

    /// Solves for an input's extent, which is spelled by the others from then on.
    fn learn_zero(&mut self, zero: &Form) -> Option<()> {
        let solved = |atom: Id| {
            let (slope, rest) = zero.split(atom).filter(|_| matches!(self.graph.best(atom).op, Op::Extent(_)))?;
            let is_plain: bool =
                rest.atoms().all(|other| self.graph[other].data.rank.1 <= self.graph[atom].data.rank.1);
            slope.as_number().filter(|slope| slope.abs() == 1 && is_plain).map(|slope| (atom, rest.scaled(-slope)))
        };
        let Some((atom, value)) = zero.atoms().filter_map(solved).max_by_key(|(atom, _)| *atom) else {
            self.learn_nonnegative(zero.clone());
            return self.learn_nonnegative(zero.scaled(-1));
        };
        let least: i128 = self.graph[atom].data.interval.lo;
        let (node, term) = (self.graph.best(atom).clone(), self.spell(&value)?);
        self.replaced.insert(node, term);
        self.learn_nonnegative(value.offset(-least));
        Some(())
    }

    fn learn_nonnegative(&mut self, fact: Form) -> Option<()> {
        if self.graph.limits(&fact).lo >= 0 || fact.as_number().is_some() || self.graph.analysis.assumed.contains(&fact)
        {
            return None;
        }
        let atoms: Vec<Id> = fact.atoms().collect();
        let [atom] = atoms[..] else {
            self.graph.analysis.assumed.push(fact);
            return Some(());
        };
        let bound: Interval = Interval::at_least(-fact.constant()).unscaled(fact.slope(atom)?.as_number()?)?;
        let mut facts = self.graph[atom].data.clone();
        facts.interval = facts.interval.meet(bound);
        self.graph.set_analysis_data(atom, facts);
        Some(())
    }
}
