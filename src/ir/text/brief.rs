//! A term on one line, with what lies too deep left out.

use super::words::literal;
use crate::ir::{Id, Node, Op, Param, Type};
use crate::source::sexp::quoted;

/// The most operands of one form that are shown.
const OPERAND_LIMIT: usize = 6;
/// The deepest form that is shown.
const DEPTH_LIMIT: usize = 24;

/// Where the parts of a term are: in a dag, or in an e-graph.
pub(crate) struct Brief<'a> {
    pub node: &'a dyn Fn(Id) -> &'a Node,
    /// The number in an index's name.
    pub index: &'a dyn Fn(Id) -> u32,
    pub params: &'a [Param],
}

impl Brief<'_> {
    /// As much of the term as fits `width`, and at least its operator.
    pub fn of(&self, id: Id, width: usize) -> String {
        fitted(width, |depth| self.term(id, depth))
    }

    /// [`Brief::of`] for a node that has no number.
    pub fn of_node(&self, node: &Node, width: usize) -> String {
        fitted(width, |depth| self.form(node, depth))
    }

    fn term(&self, id: Id, depth: usize) -> String {
        let node: &Node = (self.node)(id);
        match node.op {
            Op::Index(_) | Op::Iota => format!("i{}", (self.index)(id)),
            _ => self.form(node, depth),
        }
    }

    fn form(&self, node: &Node, depth: usize) -> String {
        if node.op == Op::Shaped && (self.node)(node.args[0]).args.is_empty() {
            return self.term(node.args[0], depth);
        }
        let head: String = operator(node.op, self.params);
        match node.op {
            Op::Const(_) | Op::Param(..) | Op::Table(..) => return head,
            _ if depth == 0 => return "...".to_owned(),
            _ => {}
        }
        let operand = |(k, &arg): (usize, &Id)| match node.op.binder() == Some(k) && depth > 2 {
            true => {
                let range = (self.node)(arg).range().map(|bound| self.term(bound, depth - 2));
                let shown: &[String] = if range[2] == "1" { &range[..2] } else { &range };
                format!(" ({} {})", self.term(arg, 0), shown.join(" "))
            }
            false => format!(" {}", self.term(arg, depth - 1)),
        };
        let operands: String = node.args.iter().enumerate().take(OPERAND_LIMIT).map(operand).collect();
        format!("({head}{operands}{})", if node.args.len() > OPERAND_LIMIT { " ..." } else { "" })
    }
}

/// An operator with its attribute, or what a leaf stands for.
pub(crate) fn operator(op: Op, params: &[Param]) -> String {
    match op {
        Op::Const(value) => literal(value),
        Op::Param(k, _) => params.get(k as usize).map_or(format!("input{k}"), |param| param.name.clone()),
        Op::Table(k, _) => format!("table{k}"),
        Op::Field(k) | Op::Extent(k) | Op::Call(k, _) => format!("{} {k}", op.name()),
        Op::Reduce(prim) | Op::Fold(prim) | Op::Bucket(prim) => format!("{} {}", op.name(), prim.name()),
        Op::Skip(Type::Writes(elem, rank)) => format!("skip {elem} {rank}"),
        Op::Print(format) => format!("print {}", quoted(format)),
        _ => op.name().to_owned(),
    }
}

/// The deepest of a term's spellings that fits.
fn fitted(width: usize, spell: impl Fn(usize) -> String) -> String {
    let mut best: String = spell(1);
    for depth in 2..=DEPTH_LIMIT {
        let deeper: String = spell(depth);
        if deeper.len() > width || (deeper == best && depth > 3) {
            break;
        }
        best = deeper;
    }
    best
}
