//! Reads an extractor's selection back: as a cover for the scheduler, and as core terms for the next phase.

use rustc_hash::FxHashMap;

use super::label::{Derivation, Labels, Want};
use super::model::production::goal;
use super::{Action, Cover, Goal, Loop, Step};
use crate::extract::{Selection, derivable};
use crate::ir::typing::Known;
use crate::ir::{Args, Const, Dag, Extent, Id, Node, Op, Site, Type};
use crate::rewrite::graph::Query;
use crate::rewrite::rules::pattern::Pattern;
use crate::source::Error;

impl Labels<'_> {
    pub(super) fn chosen(&self, selection: &Selection, want: u32) -> (Want, &Derivation) {
        let choice: u32 = selection.chosen[want as usize].expect("the selection covers what it needs");
        (self.wants[want as usize], &self.derivations[choice as usize])
    }

    /// The wants that the selection uses, each after those that it needs.
    pub(super) fn in_order(&self, selection: &Selection) -> Vec<u32> {
        let mut seen: Vec<bool> = vec![false; self.wants.len()];
        let mut order: Vec<u32> = Vec::new();
        let mut pending: Vec<(u32, bool)> = self.choices.roots.iter().rev().map(|&root| (root, false)).collect();
        while let Some((want, is_ready)) = pending.pop() {
            if is_ready {
                order.push(want);
            } else if !std::mem::replace(&mut seen[want as usize], true) {
                let (_, derivation) = self.chosen(selection, want);
                pending.push((want, true));
                pending.extend(derivation.extras.iter().chain(&derivation.leaves).rev().map(|&need| (need, false)));
                if derivation.action == Action::Op(Op::Require) {
                    // What it shows comes before its value, so that its test can be made first.
                    let start: usize = pending.len() - derivation.leaves.len();
                    pending[start..start + derivation.leaves.len() - 1].rotate_right(1);
                }
            }
        }
        order
    }

    /// The member of its class at which a derivation's pattern starts. A chain production has none.
    pub(super) fn member(&self, choice: u32) -> Option<&Node> {
        let derivation: &Derivation = &self.derivations[choice as usize];
        let class: Id = self.wants[self.choices.choices[choice as usize].class as usize].class;
        let index: Option<Id> = derivation.opens.and_then(|at| self.instances[at].index);
        let is_used = |arg: &&Id| {
            let arg: Id = self.graph.find(**arg);
            Some(arg) == index || derivation.leaves.iter().any(|&leaf| self.wants[leaf as usize].class == arg)
        };
        let members = self.graph[class]
            .nodes
            .iter()
            .filter(|node| derivation.forms.first().is_some_and(|form| form.0 == node.op));
        members.min_by_key(|node| node.args.len() - node.args.iter().filter(is_used).count())
    }

    /// The members that a selection uses, with their classes and productions. An inner form of a pattern has the
    /// production of its root.
    pub fn members(&self, selection: &Selection) -> Vec<(Id, Node, Option<&str>)> {
        let mut found: Vec<(Id, Node, Option<&str>)> = Vec::new();
        for number in self.in_order(selection) {
            let (want, derivation) = self.chosen(selection, number);
            let Some(member) = selection.chosen[number as usize].and_then(|choice| self.member(choice)) else {
                continue;
            };
            let name: Option<&str> = derivation.production.map(|at| self.model.productions[at].name.as_str());
            found.push((want.class, member.clone(), name));
            let is_leaf = |class: Id| derivation.leaves.iter().any(|&leaf| self.wants[leaf as usize].class == class);
            for class in member.args.iter().map(|&arg| self.graph.find(arg)).filter(|&class| !is_leaf(class)) {
                let is_inner = |node: &&Node| {
                    derivation.forms[1..].iter().any(|form| form.0 == node.op)
                        && node.args.iter().all(|&arg| is_leaf(self.graph.find(arg)))
                };
                found.extend(self.graph[class].nodes.iter().find(is_inner).map(|inner| (class, inner.clone(), name)));
            }
        }
        found
    }

    pub fn cover(&self, selection: &Selection) -> Cover {
        let mut cover: Cover = Cover { looks_ahead: self.looked_ahead, ..Cover::default() };
        let mut steps: Vec<usize> = vec![usize::MAX; self.wants.len()];
        let mut loops: FxHashMap<usize, usize> = FxHashMap::default();
        let mut number_loop = |cover: &mut Cover, at: usize| {
            *loops.entry(at).or_insert_with(|| {
                let instance = &self.instances[at];
                let step: i64 =
                    instance.index.and_then(|index| self.graph.int(self.graph.range(index)?[2])).unwrap_or(1);
                cover.loops.push(Loop {
                    depth: instance.depth,
                    step,
                    trips: instance.trips,
                    index: None,
                    carried: None,
                });
                cover.loops.len() - 1
            })
        };
        number_loop(&mut cover, 0);
        for number in self.in_order(selection) {
            let (want, derivation) = self.chosen(selection, number);
            let production = derivation.production.map(|at| &self.model.productions[at]);
            let leaves: Vec<u32> = match production.and_then(|production| production.order.as_ref()) {
                Some(order) => order.iter().map(|&k| derivation.leaves[k]).collect(),
                None => derivation.leaves.to_vec(),
            };
            let mut step: Step = Step {
                goal: goal(want.nonterminal),
                action: derivation.action,
                ty: self.graph.ty(want.class),
                site: derivation
                    .forms
                    .iter()
                    .map(|&(_, site)| site)
                    .find(|&site| site != Site::default())
                    .unwrap_or_default(),
                operands: derivation.extras.iter().chain(&leaves).map(|&need| steps[need as usize]).collect(),
                home: number_loop(&mut cover, want.home),
                opens: derivation.opens.map(|at| number_loop(&mut cover, at)),
                production: production.map(|production| production.name.as_str().into()),
                runs: self.runs(number),
                cost: derivation.price,
            };
            match step.action {
                Action::Op(Op::Iota) => cover.loops[step.home].index = Some(cover.steps.len()),
                Action::Op(Op::Carried(_)) => cover.loops[step.home].carried = Some(cover.steps.len()),
                Action::Allocate => self.add_extents(&mut cover, &mut step, want.class),
                _ => {}
            }
            steps[number as usize] = cover.steps.len();
            cover.cost += step.cost;
            cover.steps.push(step);
        }
        cover.roots = self.choices.roots.iter().map(|&root| steps[root as usize]).collect();
        cover
    }

    /// Gives an allocation its fill and then every extent as operands, the constant ones too.
    fn add_extents(&self, cover: &mut Cover, step: &mut Step, class: Id) {
        let mut terms = std::mem::take(&mut step.operands).into_iter();
        step.operands.extend(terms.next_back());
        for extent in self.graph.shape(class).expect("an allocation has a known shape") {
            let Extent::Fixed(extent) = extent else {
                step.operands.extend(terms.next());
                continue;
            };
            step.operands.push(cover.steps.len());
            cover.steps.push(Step {
                goal: Goal::Value,
                action: Action::Op(Op::Const(Const::index(extent))),
                ty: Type::INDEX,
                site: Site::default(),
                operands: smallvec::SmallVec::new(),
                home: 0,
                opens: None,
                production: None,
                runs: 1.0,
                cost: 0.0,
            });
        }
    }

    /// The terms that the selection derives, and their roots. `None` if members that are equal in the graph do not
    /// plainly have one shape.
    pub fn terms(&self, selection: &Selection) -> Option<(Dag, Vec<Id>)> {
        let mut writer: Terms = Terms {
            labels: self,
            selection,
            dag: Dag::default(),
            terms: vec![None; self.wants.len()],
            indices: FxHashMap::default(),
        };
        let order: Vec<u32> = self.in_order(selection);
        let openers = order.iter().map(|&number| self.chosen(selection, number).1);
        let openers: FxHashMap<usize, &Derivation> =
            openers.filter_map(|derivation| Some((derivation.opens?, derivation))).collect();
        for &number in &order {
            writer.terms[number as usize] = Some(writer.term(number, &openers)?);
        }
        let roots: Option<Vec<Id>> = self.choices.roots.iter().map(|&root| writer.terms[root as usize]).collect();
        Some((writer.dag, roots?))
    }

    /// Names an operator that the grammar lacks, when it derives no program.
    pub fn uncovered(&self) -> Error {
        let derivable: Vec<bool> = derivable(&self.choices);
        let has_form = |number: usize| {
            self.choices.classes[number].iter().any(|&choice| !self.derivations[choice as usize].forms.is_empty())
        };
        let mut hope: FxHashMap<Id, bool> = FxHashMap::default();
        for (number, want) in self.wants.iter().enumerate().filter(|(_, want)| !self.instances[want.home].phantom) {
            *hope.entry(want.class).or_default() |= has_form(number);
        }
        let mut stuck = self
            .wants
            .iter()
            .enumerate()
            .filter(|(number, want)| !derivable[*number] && !self.instances[want.home].phantom);
        let message: String = match stuck.clone().find(|(_, want)| !hope[&want.class]).or_else(|| stuck.next_back()) {
            Some((_, want)) => {
                let (op, ty) = (self.graph.best(want.class).op.name(), self.graph.ty(want.class));
                format!("no production gives `{op}` at type {ty} as `{}`", self.model.nonterminals[want.nonterminal])
            }
            None => "its productions only lead in a cycle".to_owned(),
        };
        Error::input(format!("the cost model {} cannot cover this program: {message}", self.model.name))
    }
}

struct Terms<'a> {
    labels: &'a Labels<'a>,
    selection: &'a Selection,
    dag: Dag,
    terms: Vec<Option<Id>>,
    /// The index of each loop.
    indices: FxHashMap<usize, Id>,
}

impl Terms<'_> {
    fn term(&mut self, number: u32, openers: &FxHashMap<usize, &Derivation>) -> Option<Id> {
        let (want, derivation) = self.labels.chosen(self.selection, number);
        let Some(production) = derivation.production else {
            return match derivation.forms[0].0 {
                Op::Iota => self.index(want.home, openers),
                op @ Op::Carried(_) => self.index(want.home, openers).map(|index| self.dag.add(op, &[index])),
                op => Some(self.dag.add(op, &[])),
            };
        };
        let index: Option<Id> = derivation.opens.and_then(|at| self.index(at, openers));
        let leaves: Args = derivation.leaves.iter().map(|&leaf| self.terms[leaf as usize]).collect::<Option<_>>()?;
        self.spell(
            &self.labels.model.productions[production].pattern,
            &mut derivation.forms.iter(),
            &mut leaves.into_iter(),
            index,
        )
    }

    /// A loop's bounds come before all that is inside it, so they have their terms by now.
    fn index(&mut self, at: usize, openers: &FxHashMap<usize, &Derivation>) -> Option<Id> {
        if !self.indices.contains_key(&at) {
            let graph = self.labels.graph;
            let step: Id = self.dag.number(graph.int(graph.range(self.labels.instances[at].index?)?[2])?);
            let [lo, hi] = [0, 1].map(|k| self.terms[openers[&at].extras[k] as usize]);
            let op: Op = self.dag.fresh_index();
            self.indices.insert(at, self.dag.add(op, &[lo?, hi?, step]));
        }
        self.indices.get(&at).copied()
    }

    fn spell<'f>(
        &mut self,
        pattern: &Pattern,
        forms: &mut impl Iterator<Item = &'f (Op, Site)>,
        leaves: &mut impl Iterator<Item = Id>,
        index: Option<Id>,
    ) -> Option<Id> {
        let parts: &[Pattern] = match pattern {
            Pattern::Form(_, parts) => parts,
            Pattern::Literal(_) => &[],
            _ => return leaves.next(),
        };
        let &(op, site) = forms.next()?;
        let mut args: Args = Args::new();
        for (k, part) in parts.iter().enumerate() {
            match part {
                _ if op.binder() == Some(k) => args.push(index?),
                Pattern::Rest(_) => args.extend(&mut *leaves),
                _ => args.push(self.spell(part, forms, leaves, None)?),
            }
        }
        self.dag.try_add(Node { op, args, site }).ok()
    }
}
