//! How far into an array a function reaches, told before it runs.

mod estimate;

use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use super::typing::Known;
use super::{Const, Dag, Function, Id, Node, Op, Output, Sites, Tensor, convert, interpret};
use estimate::Search;

/// The most steps that are spent on one question.
const STEP_LIMIT: usize = 20_000_000;
/// The most steps of the interpreter for one loop whose value is needed, and for how many loops.
const LOOP_STEPS: u64 = 1_000_000;
const LOOP_COUNT: usize = 32;

/// The least extent of a rank-1 parameter with which no `Checked` against that extent fails from above.
///
/// `args` holds the known scalar arguments by position. The answer is `None` if an address depends on anything else,
/// or if it is too irregular to bound within a limit of steps. A branch or a loop that depends on unknown values is
/// taken to run.
pub(crate) fn needed_extent(function: &Function, param: usize, args: &[Option<Const>]) -> Option<usize> {
    let dag: &Dag = &function.dag;
    let mut values: Values = Values::new(function, args);
    let mut highest: i128 = -1;
    let mut steps_left: usize = STEP_LIMIT;
    // Each term comes with those of the loops around it that run for some values of outer indices only.
    let mut pending: Vec<(Id, SmallVec<[Id; 2]>)> = function.roots().map(|root| (root, SmallVec::new())).collect();
    let mut seen: FxHashSet<(Id, SmallVec<[Id; 2]>)> = FxHashSet::default();
    while let Some((id, around)) = pending.pop() {
        if !seen.insert((id, around.clone())) {
            continue;
        }
        steps_left = steps_left.checked_sub(8 + around.len())?;
        let node: &Node = &dag[id];
        if node.op == Op::Checked && measures(dag, node.args[2], param) {
            let search: Search = Search::new(&mut values, node.args[0], &around, &mut steps_left)?;
            highest = search.maximum(highest, &mut steps_left)?;
        }
        let (outside, inside): (&[Id], &[Id]) =
            node.args.split_at(node.op.binder().map_or(node.args.len(), |at| at + 1));
        match (node.op == Op::If).then(|| values.get(outside[0])).flatten() {
            Some(test) => pending.push((outside[if test.is_true() { 1 } else { 2 }], around.clone())),
            None => pending.extend(outside.iter().map(|&arg| (arg, around.clone()))),
        }
        let Some(index) = node.bound() else { continue };
        let mut around: SmallVec<[Id; 2]> = around;
        match dag[index].range().map(|bound| values.get(bound)) {
            [Some(lo), Some(hi), _] if lo.as_i64() >= hi.as_i64() => continue,
            _ if dag.free(index).len() > 1 && !values.is_opaque(index) && !around.contains(&index) => {
                around.push(index)
            }
            _ => {}
        }
        pending.extend(inside.iter().map(|&arg| (arg, around.clone())));
    }
    usize::try_from(highest + 1).ok()
}

/// Whether `term` is the extent of the parameter at this position.
fn measures(dag: &Dag, term: Id, param: usize) -> bool {
    let Node { op: Op::Extent(0), args, .. } = &dag[term] else { return false };
    let array: Id = if dag[args[0]].op == Op::Shaped { dag[args[0]].args[0] } else { args[0] };
    matches!(dag[array].op, Op::Param(k, _) if k as usize == param)
}

/// For each term, its value if scalar arithmetic on constants and on the known arguments gives it. Checks are taken
/// to pass.
pub(crate) fn known_values(function: &Function, args: &[Option<Const>]) -> Vec<Option<Const>> {
    let mut values: Vec<Option<Const>> = Vec::new();
    for id in (0..function.dag.len()).map(Id::from) {
        let node: &Node = &function.dag[id];
        values.push(match node.op {
            Op::Param(k, _) => args.get(k as usize).copied().flatten(),
            _ => fold(node, |k| values[usize::from(node.args[k])]),
        });
    }
    values
}

/// The value of a scalar operation, given those of its operands by position.
fn fold(node: &Node, operand: impl Fn(usize) -> Option<Const>) -> Option<Const> {
    match node.op {
        Op::Const(value) => Some(value),
        Op::Prim(prim) => prim.apply(&(0..node.args.len()).map(operand).collect::<Option<SmallVec<[Const; 3]>>>()?),
        Op::Convert(to) => Some(convert(operand(0)?, to)),
        Op::If => operand(if operand(0)?.is_true() { 1 } else { 2 }),
        Op::Checked => operand(0),
        Op::Require => operand(1),
        _ => None,
    }
}

/// The values of the terms that have no free index.
struct Values<'a> {
    function: &'a Function,
    args: &'a [Option<Const>],
    known: Vec<Option<Const>>,
    /// Whether each term depends on an argument that is not known.
    opaque: Vec<bool>,
    loops_left: usize,
}

impl<'a> Values<'a> {
    fn new(function: &'a Function, args: &'a [Option<Const>]) -> Values<'a> {
        let known: Vec<Option<Const>> = known_values(function, args);
        let mut opaque: Vec<bool> = Vec::new();
        for (at, value) in known.iter().enumerate() {
            let node: &Node = &function.dag[Id::from(at)];
            let inherits: bool = node.args.iter().any(|&arg| opaque[usize::from(arg)]);
            opaque.push(value.is_none() && (inherits || matches!(node.op, Op::Param(..) | Op::Call(..))));
        }
        Values { function, args, known, opaque, loops_left: LOOP_COUNT }
    }

    fn is_opaque(&self, term: Id) -> bool {
        self.opaque[usize::from(term)]
    }

    fn get(&mut self, term: Id) -> Option<Const> {
        let dag: &Dag = &self.function.dag;
        let computable: bool = !self.is_opaque(term) && dag.free(term).is_empty() && dag.ty(term).scalar().is_some();
        if self.known[usize::from(term)].is_none() && computable && self.loops_left > 0 {
            self.loops_left -= 1;
            self.known[usize::from(term)] = self.interpret(term);
        }
        self.known[usize::from(term)]
    }

    fn interpret(&self, term: Id) -> Option<Const> {
        let outputs: Vec<Output> = vec![Output { name: String::new(), term, into: None }];
        let function: Function = Function { outputs, precondition: None, ..self.function.clone() };
        // The term reads no unknown argument, so anything can stand in for those.
        let arg = |k: usize| Tensor::from_const(self.args.get(k).copied().flatten().unwrap_or(Const::index(0)));
        let args: Vec<Tensor> = (0..function.params.len()).map(arg).collect();
        Some(interpret::run_function(&function, &[], &Sites::default(), &args, LOOP_STEPS).ok()?[0].get(0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::front::{self, Request};
    use crate::ir::Program;
    use crate::source::Source;

    fn program(text: &str) -> Program {
        front::read(&Source::new("t.dag", text), &Request::default()).unwrap()
    }

    /// The answer for a dag whose only scalar input, if it has one, is `n`.
    fn needed(text: &str, n: Option<i64>) -> Option<usize> {
        let function: Function = program(text).functions.remove(0);
        let args = [n.filter(|_| function.params.len() > 1).map(|n| convert(Const::index(n), function.params[0].elem))];
        needed_extent(&function, function.params.len() - 1, &args)
    }

    #[test]
    fn agrees_with_the_interpreter() {
        let mut random = fastrand::Rng::with_seed(1);
        fn expr(random: &mut fastrand::Rng, leaves: &[&str], depth: usize) -> String {
            if depth == 0 || random.u8(..4) == 0 {
                return random.choice(leaves).unwrap().to_string();
            }
            let op = random.choice(["Add", "Sub", "Mul", "Min", "Max"]).unwrap();
            format!("{op}({},{})", expr(random, leaves, depth - 1), expr(random, leaves, depth - 1))
        }
        for _ in 0..300 {
            let bound = expr(&mut random, &["I", "I", "-1", "3"], 2);
            let address = expr(&mut random, &["I", "J", "J", "2", "-3", "Div(Mul(I,Add(I,1)),2)"], 2);
            let text =
                format!("I=Iota({})\nJ=Iota({bound})\nReduce(Add,Mul(J,Load(Max(0,{address}))))", random.u8(..6));
            let runs = |extent| {
                interpret::run(&program(&text), &[Tensor::new(&[extent], &vec![0.0; extent]).unwrap()], 1 << 24).is_ok()
            };
            let extent = needed(&text, None).expect(&text);
            assert!(runs(extent) && (extent == 0 || !runs(extent - 1)), "{text}: {extent}");
        }
    }

    #[test]
    fn huge_ranges_are_quick() {
        let n: usize = 1_000_000_000;
        for (text, want) in [
            ("Store(Add(Mul(Iota(N),N),Iota(N)),1)", n * n),
            ("I=Iota(N)\nStore(Add(Sub(Iota(I),I),N),1)", n),
            ("I=Iota(N)\nJ=Iota(I)\nStore(Add(Mul(J,N),I),1)", (n - 2) * n + n),
            ("I=Iota(N)\nStore(Min(I,Sub(N,I)),1)", n / 2 + 1),
            ("Reduce(Add,Mul(Load(N),Iota(Sub(N,N))))", 0),
            ("Load(Add(N,Iota(Reduce(Add,Iota(4)))))", n + 6),
        ] {
            assert_eq!(needed(text, Some(n as i64)), Some(want), "{text}");
        }
    }

    #[test]
    fn unknown_addresses_have_no_answer() {
        assert_eq!(needed("Load(Load(0))", None), None);
        assert_eq!(needed("Load(Iota(N))", None), None);
        assert_eq!(needed("Mul(Load(4),Iota(N))", None), Some(5));
    }
}
