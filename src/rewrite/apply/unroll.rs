//! The `unroll` builder: a loop with known bounds, written out.

use rustc_hash::FxHashSet;

use super::instantiate::{Instance, Meaning};
use crate::ir::typing::{self, Known};
use crate::ir::{Id, Op, Scalar};
use crate::rewrite::graph::{Graph, Query};
use crate::rewrite::rules::pattern::Pattern;

impl Instance<'_, '_, '_> {
    /// The loop `whole` without its index, unless that takes more than `limit` nodes.
    pub(super) fn unrolled(&mut self, whole: &Pattern, limit: u64, hint: Option<Scalar>) -> Option<Id> {
        let Pattern::Form(head, args) = whole else { return None };
        let (op, binder) = (self.op(*head)?, head.binder()?);
        let Pattern::Variable(variable) = args[binder] else { return None };
        let [lo, hi, step] = self.range(&args[binder])?.map(|bound| self.writer.graph.int(bound));
        let (lo, hi, step) = (lo?, hi?, step?);
        let inside: Vec<Id> = args[binder + 1..].iter().filter_map(|part| self.found.named(part)).collect();
        let affordable: u64 = limit / work(&self.writer.graph, self.found.class(variable)?, &inside, limit, true)?;
        let (trips, body) = (typing::trips(lo, hi, step), args.last()?);
        // A loop with a test may stop long before its range ends.
        let has_test: bool =
            op == Op::Loop && self.found.named(&args[2]).is_none_or(|test| self.writer.graph.constant(test).is_none());
        if (trips > affordable && !has_test) || (op == Op::Build && (lo, step) != (0, 1)) {
            return None;
        }
        let mut items: Vec<Id> = Vec::new();
        let mut state: Option<Id> = match op {
            Op::Reduce(prim) => self.writer.value(prim.identity(self.elem(body).or(hint)?)?),
            Op::Fold(_) | Op::Loop => Some(self.term(&args[0], hint)?),
            _ => None,
        };
        for (done, value) in (0..trips).zip((lo..hi).step_by(step as usize)) {
            let meaning: Meaning = Meaning {
                carried: state.filter(|_| op == Op::Loop),
                ..Meaning::new(variable, self.writer.number(value)?)
            };
            if op == Op::Loop {
                let test: Id = self.within(meaning, &args[2], Some(Scalar::Bool))?;
                if !self.writer.graph.constant(test)?.is_true() {
                    break;
                }
            }
            let item: Id = (done < affordable).then(|| self.within(meaning, body, hint))??;
            match op {
                Op::Reduce(prim) | Op::Fold(prim) => state = Some(self.writer.prim(prim, &[state?, item])?),
                Op::Loop => state = Some(item),
                _ => items.push(item),
            }
        }
        match op {
            Op::Build => self.writer.form(Op::Stack, &items),
            Op::Each if items.len() == 1 => Some(items[0]),
            Op::Each => self.writer.form(Op::Then, &items),
            _ => state,
        }
    }
}

/// How many nodes one iteration has with the loops in it as they are or `unrolled`, unless that is more than `limit`.
pub(in crate::rewrite) fn work(graph: &Graph, index: Id, parts: &[Id], limit: u64, unrolled: bool) -> Option<u64> {
    let level: u32 = graph.free(index).level();
    let mut seen: FxHashSet<Id> = FxHashSet::default();
    let mut pending: Vec<Id> = parts.to_vec();
    let mut total: u64 = 1;
    while let Some(id) = pending.pop() {
        let (free, node) = (graph.free(id), graph.best(id));
        if free.level() < level || graph.ancestor(free.deepest, level) != graph.find(index) {
            continue;
        }
        if node.op != Op::Iota && seen.insert(graph.find(id)) {
            let inner = (level + 1..=free.level())
                .filter(|_| unrolled)
                .map(|inner| graph.trips(graph.ancestor(free.deepest, inner)).unwrap_or(1));
            total = total.checked_add(inner.fold(1, u64::saturating_mul)).filter(|&total| total <= limit)?;
            pending.extend(&node.args);
        }
    }
    Some(total)
}
