//! An input on which a rule is wrong: making it plainer, and telling it.

use super::judge::{Outcome, Sides};
use super::values::{Floats, plainer};
use crate::ir::text::Brief;
use crate::ir::{Const, Function, Id, Math, Op, Tensor};
use crate::report::values;
use crate::source::Result;

/// How many characters of a side are shown.
const WIDTH: usize = 400;
/// How many plainer inputs are tried.
const TRIAL_LIMIT: usize = 3_000;

pub(super) struct Failure {
    pub sides: Sides,
    pub args: Vec<Tensor>,
}

#[derive(Clone, Debug)]
pub(crate) struct Counterexample {
    /// The name, the type and the value of each input and each constant array.
    pub inputs: Vec<[String; 3]>,
    /// The term and the value of each side.
    pub left: [String; 2],
    pub right: [String; 2],
    /// Whether the right side's value is from real calls.
    pub is_real: bool,
}

impl Failure {
    /// Smaller for a failure that is easier to read.
    pub fn size(&self) -> (usize, usize) {
        let (dag, root) = (&self.sides.left.dag, self.sides.roots[0]);
        let terms: Vec<Id> = dag.reachable([root]);
        let digits = |id: &Id| if let Op::Const(value) = dag[*id].op { 1 + value.to_string().len() } else { 0 };
        (terms.len(), terms.iter().map(digits).sum())
    }

    /// Replaces values by plainer ones for as long as the sides still differ: whole arrays first, then elements.
    pub fn shrink(&mut self, math: Math) {
        let (mut trials, mut has_changed) = (0, true);
        while std::mem::take(&mut has_changed) {
            for k in 0..self.args.len() {
                let length: usize = self.args[k].len();
                for span in std::iter::once(0..length).chain((0..length).map(|at| at..at + 1).filter(|_| length > 1)) {
                    let old: Tensor = self.args[k].clone();
                    let options = |at: usize| plainer(old.get(at), Floats::promised(math));
                    let least_plain: Vec<Const> = span.clone().map(options).max_by_key(Vec::len).unwrap_or_default();
                    let is_uniform: bool = span.clone().all(|at| old.get(at).same(old.get(span.start)));
                    let is_wrong = |value: &Const| {
                        span.clone().for_each(|at| self.args[k].set(at, *value));
                        trials += 1;
                        trials < TRIAL_LIMIT && self.sides.judge(&self.args, math) == Outcome::Differs
                    };
                    match least_plain.into_iter().take(if is_uniform { usize::MAX } else { 3 }).find(is_wrong) {
                        Some(_) => has_changed = true,
                        None => self.args[k] = old,
                    }
                }
            }
        }
    }

    pub fn told(&self) -> Counterexample {
        let Sides { left, right, roots, kernel, .. } = &self.sides;
        let mut inputs: Vec<[String; 3]> = Vec::new();
        for id in left.dag.reachable([roots[0]]) {
            let (name, value): (String, &Tensor) = match left.dag[id].op {
                Op::Param(k, _) => (left.params[k as usize].name.clone(), &self.args[k as usize]),
                Op::Table(k, _) => (format!("table{k}"), &left.tables[k as usize]),
                _ => continue,
            };
            inputs.push([name, value.elem().to_string(), spelled(value)]);
        }
        let [first, second] = self.sides.evaluate(&self.args).map(outcome);
        Counterexample {
            inputs,
            left: [term(left, roots[0]), first],
            right: [term(right, roots[1]), second],
            is_real: kernel.is_some(),
        }
    }
}

fn term(function: &Function, root: Id) -> String {
    let serial = |id: Id| if let Op::Index(serial) = function.dag[id].op { serial } else { 0 };
    Brief { node: &|id| &function.dag[id], index: &serial, params: &function.params }.of(root, WIDTH)
}

fn spelled(value: &Tensor) -> String {
    if value.len() > 1 && value.values().all(|element| element.same(value.get(0))) {
        return format!("{} throughout {:?}", value.get(0), value.shape());
    }
    let mut text: Vec<u8> = Vec::new();
    values::write(&mut text, value, true).expect("memory takes what is written");
    String::from_utf8_lossy(&text).replace('"', "")
}

fn outcome(outputs: Result<Vec<Tensor>>) -> String {
    match outputs {
        Ok(outputs) => outputs.iter().map(spelled).collect::<Vec<String>>().join(" and "),
        Err(error) => format!("a failure: {}", error.brief()),
    }
}
