//! Applies one rule once, by the mechanisms that the phases use, so that its result can be tested.

use rustc_hash::FxHashMap;

use super::apply::Writer;
use super::conditions;
use super::graph::{Analysis, Graph, Query};
use super::matching::{self, Bound, Flow, Match};
use super::rules::{Rule, RuleSet};
use crate::ir::typing::Known;
use crate::ir::{Args, Dag, Function, Id, Math, Node, Op};

/// What `rule` makes of the one output of `function`, for each way in which it matches the term that lies `depth`
/// times along the second operands.
pub(crate) fn rewrites(rules: &RuleSet, rule: &Rule, function: &Function, depth: usize) -> Vec<(Dag, Id)> {
    attempt(rules, rule, function, depth).unwrap_or_default()
}

fn attempt(rules: &RuleSet, rule: &Rule, function: &Function, depth: usize) -> Option<Vec<(Dag, Id)>> {
    let analysis: Analysis = Analysis { tables: function.tables.clone(), ..Analysis::default() };
    let is_imported: bool = rule.folds_once() || rule.drops_dead_fields();
    let mut writer: Writer =
        Writer::new(analysis, is_imported.then_some((0, rule)).into_iter().collect(), rules.rules.len() + 1);
    let root: Id = writer.import(&function.dag, function.roots())?[0];
    writer.rebuild();
    if is_imported {
        return Some(vec![exported(&writer.graph, &[], root).filter(|_| writer.profile.0[0].applied > 0)?]);
    }
    let mut way: Vec<Id> = vec![root];
    for _ in 0..depth {
        way.push(*writer.graph.best(way[way.len() - 1]).args.get(1)?);
    }
    let (class, mut matches) = (way.pop()?, Vec::<Match>::new());
    let node: Node = writer.graph.best(class).clone();
    let _ = matching::search(&writer.graph, &rule.left, rule.variables.len(), &node, &mut |found| {
        rule.root.into_iter().for_each(|root| found.bound[root] = Bound::Class(class));
        matches.extend(conditions::failing(&writer.graph, &rule.conditions, found).is_none().then(|| found.clone()));
        Flow::Continue(())
    });
    // A builder that takes a loop apart counts on the eager rules to fold what it has decided.
    if rule.right.counts_on_folding() {
        let folds = |(_, other): &(usize, &Rule)| {
            other.shipped
                && other.is_eager()
                && !other.is_for_input()
                && other.math == Math::Exact
                && other.name != rule.name
        };
        writer.set_eager(rules.rules.iter().enumerate().filter(folds).collect());
    }
    let (ty, free) = (writer.graph.ty(class), writer.graph.free(class));
    let results: Vec<Id> = matches.iter().filter_map(|found| writer.replacement(rule, found, ty, free)).collect();
    Some(results.into_iter().filter_map(|result| exported(&writer.graph, &way, result)).collect())
}

/// The first class of `way` as a dag, with `result` in place of the last one's second operand.
fn exported(graph: &Graph, way: &[Id], result: Id) -> Option<(Dag, Id)> {
    let mut export: Export = Export { graph, dag: Dag::default(), done: FxHashMap::default() };
    let mut term: Id = export.term(result)?;
    for &around in way.iter().rev() {
        let node: &Node = graph.best(around);
        let operand = |(k, &arg): (usize, &Id)| if k == 1 { Some(term) } else { export.term(arg) };
        let args: Args = node.args.iter().enumerate().map(operand).collect::<Option<_>>()?;
        term = export.dag.try_add(node.with(args)).ok()?;
    }
    Some((export.dag, term))
}

struct Export<'a> {
    graph: &'a Graph,
    dag: Dag,
    done: FxHashMap<Id, Id>,
}

impl Export<'_> {
    fn term(&mut self, id: Id) -> Option<Id> {
        if let Some(&term) = self.done.get(&id) {
            return Some(term);
        }
        let node: &Node = self.graph.best(id);
        let (op, operands): (Op, &[Id]) =
            if node.op == Op::Iota { (self.dag.fresh_index(), &node.args[1..]) } else { (node.op, &node.args) };
        let args: Args = operands.iter().map(|&operand| self.term(operand)).collect::<Option<_>>()?;
        let term: Id = self.dag.try_add(Node { op, args, site: node.site }).ok()?;
        self.done.insert(id, term);
        Some(term)
    }
}
