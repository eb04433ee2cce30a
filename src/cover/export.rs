//! The graph of choices as an e-graph of the `egraph-serialize` crate: a class for each want, and a node for each
//! derivation, whose cost is what it adds to the program's.
//!
//! The format names a class by one of its nodes, so it cannot hold a class that has none. Only the derivations that
//! some cover could use are written.

use std::collections::HashMap;

use egraph_serialize::{ClassData, ClassId, Cost, EGraph, Node, NodeId};

use super::Action;
use super::label::{Derivation, Labels, Want};
use crate::extract::{Choice, STORE_KEY, Selection, derivable};
use crate::ir::typing::Known;
use crate::ir::{Function, Op, text};

impl Labels<'_> {
    /// Every id starts with `prefix`. `function` gives the parameters their names.
    pub fn export(&self, function: &Function, selection: &Selection, prefix: &str) -> EGraph {
        let usable: Vec<Vec<u32>> = self.usable();
        let class_id = |want: u32| ClassId::from(format!("{prefix}{want}"));
        let node_id = |want: u32, place: usize| NodeId::from(format!("{prefix}{want}.{place}"));
        let mut graph: EGraph = EGraph::default();
        for (choices, want) in usable.iter().zip(0..).filter(|(choices, _)| !choices.is_empty()) {
            let mut data: ClassData = self.class_data(want, choices);
            for (place, &choice) in choices.iter().enumerate() {
                let (derivation, needs) =
                    (&self.derivations[choice as usize], &self.choices.choices[choice as usize].needs);
                let node: Node = Node {
                    op: self.spell(function, want, derivation),
                    children: needs.iter().map(|&need| node_id(need, 0)).collect(),
                    eclass: class_id(want),
                    cost: Cost::new(derivation.price).unwrap_or_default(),
                    subsumed: false,
                };
                graph.add_node(node_id(want, place), node);
                if selection.chosen[want as usize] == Some(choice) {
                    data.extra.insert("chosen".to_owned(), node_id(want, place).to_string());
                }
            }
            graph.class_data.insert(class_id(want), data);
        }
        graph.root_eclasses = self.choices.roots.iter().map(|&root| class_id(root)).collect();
        graph
    }

    /// By want: its choices that can be derived, or none if no such choice leads to it from a root.
    fn usable(&self) -> Vec<Vec<u32>> {
        let derivable: Vec<bool> = derivable(&self.choices);
        let mut usable: Vec<Vec<u32>> = vec![Vec::new(); self.wants.len()];
        let mut todo: Vec<u32> = self.choices.roots.clone();
        while let Some(want) = todo.pop() {
            if !usable[want as usize].is_empty() {
                continue;
            }
            for &choice in &self.choices.classes[want as usize] {
                let Choice { needs, .. } = &self.choices.choices[choice as usize];
                if needs.iter().all(|&need| derivable[need as usize]) {
                    usable[want as usize].push(choice);
                    todo.extend(needs);
                }
            }
        }
        usable
    }

    fn class_data(&self, want: u32, choices: &[u32]) -> ClassData {
        let Want { class, nonterminal, home, .. } = self.wants[want as usize];
        let mut extra: HashMap<String, String> = HashMap::from([
            ("nonterminal".to_owned(), self.model.nonterminals[nonterminal].clone()),
            ("loop".to_owned(), home.to_string()),
        ]);
        if choices.iter().any(|&choice| self.derivations[choice as usize].action == Action::Allocate) {
            extra.insert(STORE_KEY.to_owned(), true.to_string());
        }
        ClassData { typ: Some(self.graph.ty(class).to_string()), extra }
    }

    /// A production's name, or what a leaf stands for.
    fn spell(&self, function: &Function, want: u32, derivation: &Derivation) -> String {
        let home: usize = self.wants[want as usize].home;
        match (derivation.production, derivation.action) {
            (Some(at), _) => self.model.productions[at].name.clone(),
            (_, Action::Op(Op::Const(value))) => text::literal(value),
            (_, Action::Op(Op::Param(position, _))) => function.params[position as usize].name.clone(),
            (_, Action::Op(Op::Table(position, _))) => format!("table{position}"),
            (_, Action::Op(Op::Carried(_))) => format!("carried{home}"),
            _ => format!("i{home}"),
        }
    }
}
