//! Matches a pattern against the e-graph, trying both orders of a commutative operator's operands.

use smallvec::SmallVec;

use super::graph::Graph;
use super::rules::pattern::{Head, Pattern, Variable, attribute};
use crate::ir::typing::Known;
use crate::ir::{Args, Const, Id, Node, Op, Prim, Site};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Bound {
    #[default]
    Nothing,
    Class(Id),
    Op(Op),
    Classes(Args),
}

/// One way in which a pattern matches.
#[derive(Clone, Debug, Default)]
pub(crate) struct Match {
    pub bound: SmallVec<[Bound; 6]>,
    /// What each form and literal of the pattern matched, in the order in which they are written.
    pub forms: SmallVec<[(Op, Site); 3]>,
}

impl Match {
    pub fn class(&self, variable: Variable) -> Option<Id> {
        match self.bound.get(variable) {
            Some(Bound::Class(id)) => Some(*id),
            _ => None,
        }
    }

    pub fn op(&self, variable: Variable) -> Option<Op> {
        match self.bound.get(variable) {
            Some(Bound::Op(op)) => Some(*op),
            _ => None,
        }
    }

    /// The class that a pattern names, if it is a plain variable.
    pub fn named(&self, pattern: &Pattern) -> Option<Id> {
        match pattern {
            Pattern::Variable(variable) => self.class(*variable),
            _ => None,
        }
    }

    /// Goes on with `variable` bound to `value`, unless it is bound to something else.
    pub fn with(&mut self, variable: Variable, value: Bound, then: Then) -> Flow {
        if self.bound[variable] != Bound::Nothing {
            return if self.bound[variable] == value { then(self) } else { Flow::Continue(()) };
        }
        self.bound[variable] = value;
        let flow: Flow = then(self);
        self.bound[variable] = Bound::Nothing;
        flow
    }
}

pub(crate) type Flow = std::ops::ControlFlow<()>;
/// What to do with each match. It can stop the search.
pub(crate) type Then<'a> = &'a mut dyn FnMut(&mut Match) -> Flow;

/// Calls `then` for each way in which `pattern` matches `node`, which need not be in the graph.
pub(crate) fn search(graph: &Graph, pattern: &Pattern, variables: usize, node: &Node, then: Then) -> Flow {
    let Pattern::Form(head, args) = pattern else { return Flow::Continue(()) };
    let mut found: Match = Match { bound: smallvec::smallvec![Bound::Nothing; variables], forms: SmallVec::new() };
    form(graph, *head, args, node, &mut found, then)
}

/// `root`, and then the members that the inner forms of `pattern` matched.
pub(super) fn members(graph: &Graph, pattern: &Pattern, root: &Node, found: &Match) -> Vec<Node> {
    let (mut members, mut pending) = (Vec::new(), vec![(pattern, root)]);
    while let Some((Pattern::Form(_, args), node)) = pending.pop() {
        members.push(node.clone());
        for mut inner in args {
            while let Pattern::As(_, part) | Pattern::Scaled(_, part) = inner {
                inner = part;
            }
            let Pattern::Form(head, parts) = inner else { continue };
            let fits = |member: &&Node| {
                form(graph, *head, parts, member, &mut found.clone(), &mut |_| Flow::Break(())).is_break()
            };
            pending
                .extend(node.args.iter().flat_map(|&arg| &graph[arg].nodes).find(fits).map(|member| (inner, member)));
        }
    }
    members
}

/// Whether a pattern with this head can match a node with this operator.
pub(crate) fn admits(head: Head, op: Op) -> bool {
    match head {
        Head::Op(wanted) => wanted == op,
        Head::Operator(_) => matches!(op, Op::Prim(_) | Op::Convert(_)),
        Head::Family(sample, _) => std::mem::discriminant(&sample) == std::mem::discriminant(&op),
    }
}

fn form(graph: &Graph, head: Head, args: &[Pattern], node: &Node, found: &mut Match, then: Then) -> Flow {
    match graph.analysis.patience.get() {
        Some(0) => return Flow::Break(()),
        left => graph.analysis.patience.set(left.map(|left| left - 1)),
    }
    let has_rest: bool = matches!(args.last(), Some(Pattern::Rest(_)));
    let fits: bool = if has_rest { args.len() <= node.args.len() + 1 } else { args.len() == node.args.len() };
    if !fits || !admits(head, node.op) {
        return Flow::Continue(());
    }
    let mut in_each_order = |found: &mut Match| {
        operands(graph, args, &node.args, found, then)?;
        if node.op.commutes() && node.args[0] != node.args[1] && matches!(head, Head::Op(_)) {
            operands(graph, args, &[node.args[1], node.args[0]], found, then)?;
        }
        Flow::Continue(())
    };
    found.forms.push((node.op, node.site));
    let flow: Flow = match head {
        Head::Op(_) => in_each_order(found),
        Head::Operator(variable) => found.with(variable, Bound::Op(node.op), &mut in_each_order),
        Head::Family(_, variable) => {
            found.with(variable, Bound::Op(attribute(node.op).unwrap_or(node.op)), &mut in_each_order)
        }
    };
    found.forms.pop();
    flow
}

fn operands(graph: &Graph, patterns: &[Pattern], ids: &[Id], found: &mut Match, then: Then) -> Flow {
    match patterns {
        [] => then(found),
        [Pattern::Rest(variable)] => {
            found.with(*variable, Bound::Classes(ids.iter().map(|&id| graph.find(id)).collect()), then)
        }
        [first, rest @ ..] => {
            class(graph, first, graph.find(ids[0]), found, &mut |found| operands(graph, rest, &ids[1..], found, then))
        }
    }
}

fn class(graph: &Graph, pattern: &Pattern, id: Id, found: &mut Match, then: Then) -> Flow {
    match pattern {
        Pattern::Variable(variable) => found.with(*variable, Bound::Class(id), then),
        Pattern::As(variable, inner) => {
            found.with(*variable, Bound::Class(id), &mut |found| class(graph, inner, id, found, then))
        }
        Pattern::Scaled(factor, inner) => {
            if let Some(ty) = graph.ty(id).scalar() {
                found.with(*factor, Bound::Op(Op::Const(Const::int(ty, 1))), &mut |found| {
                    class(graph, inner, id, found, then)
                })?;
            }
            let products = graph[id].nodes.iter().filter(|node| node.op == Op::Prim(Prim::Mul));
            products.flat_map(|node| [[node.args[0], node.args[1]], [node.args[1], node.args[0]]]).try_for_each(
                |[a, b]| {
                    found.with(*factor, Bound::Class(graph.find(a)), &mut |found| {
                        class(graph, inner, graph.find(b), found, then)
                    })
                },
            )
        }
        Pattern::Literal(literal) => match graph.constant(id) {
            Some(value) if literal.at(value.ty).is_some_and(|wanted| wanted.same(value)) => {
                found.forms.push((Op::Const(value), Site::default()));
                let flow: Flow = then(found);
                found.forms.pop();
                flow
            }
            _ => Flow::Continue(()),
        },
        Pattern::Form(head, args) => {
            graph[id].nodes.iter().try_for_each(|node| form(graph, *head, args, node, found, then))
        }
        Pattern::Rest(_) | Pattern::Index(..) | Pattern::Built(..) => Flow::Continue(()),
    }
}
