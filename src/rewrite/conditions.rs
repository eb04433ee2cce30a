//! Decides a rule's conditions. They only read the graph.

use super::apply::{repeated_indices, work};
use super::graph::{self, Form, Graph, Query, Reading, form, is_quiet, is_unconditional, residue, slope};
use super::matching::Match;
use super::rules::pattern::{Head, Pattern};
use super::rules::vocabulary::{Builder, Condition, Test};
use crate::affine::Domain;
use crate::ir::typing::Known;
use crate::ir::{Const, Extent, Id, Op, Prim, Scalar, Type};

/// The position of the first of `conditions` that does not hold.
pub(super) fn failing(graph: &Graph, conditions: &[Condition], found: &Match) -> Option<usize> {
    conditions.iter().position(|condition| !(Asker { graph, found }).holds(condition))
}

struct Asker<'a> {
    graph: &'a Graph,
    found: &'a Match,
}

impl Asker<'_> {
    fn holds(&self, condition: &Condition) -> bool {
        match condition {
            Condition::Not(inner) => !self.holds(inner),
            Condition::Or(options) => options.iter().any(|option| self.holds(option)),
            Condition::Test(test, args) => self.test(*test, args).unwrap_or(false),
        }
    }

    fn test(&self, test: Test, args: &[Pattern]) -> Option<bool> {
        let graph: &Graph = self.graph;
        let arg = |k: usize| self.found.named(&args[k]);
        let index = |k: usize| arg(k).filter(|&id| graph.range(id).is_some());
        let elem = || graph.ty(arg(0)?).elem();
        Some(match test {
            Test::Const => graph.constant(arg(0)?).is_some(),
            Test::Int => elem()?.is_int(),
            Test::Signed => elem()?.is_signed(),
            Test::Unsigned => elem()?.is_int() && !elem()?.is_signed(),
            Test::Float => elem()?.is_float(),
            Test::Scalar => graph.ty(arg(0)?).scalar().is_some(),
            Test::Index => graph.ty(arg(0)?) == Type::INDEX && graph[arg(0)?].data.index_like,
            Test::Safe => arg(0).is_none_or(|term| !graph[term].data.fails),
            Test::Quiet => is_quiet(graph, arg(0).as_slice(), &[]),
            Test::Unconditional => is_unconditional(graph, arg(0)?),
            Test::Informed => graph[arg(0)?].data.informed || !graph[arg(0)?].data.open,
            Test::PowerOfTwo => is_power_of_two(graph.constant(arg(0)?)?),
            // The factor of a `scaled` pattern may be a 1 that has no class.
            Test::Invariant => index(1).map(|index| arg(0).is_none_or(|term| !graph.mentions(term, index)))?,
            Test::Affine => graph.ty(arg(0)?) == Type::INDEX && slope(graph, arg(0)?, index(1)?).is_some(),
            Test::Provable => self.truth(&args[0])?,
            Test::Within => graph::within(graph, &self.exact(&args[0])?, [arg(1)?, arg(2)?, arg(3)?]),
            Test::Fits => {
                let ty: Scalar = graph.ty(arg(1)?).scalar()?;
                let digits: u32 = if ty == Scalar::F32 { f32::MANTISSA_DIGITS } else { f64::MANTISSA_DIGITS };
                let values = graph[arg(0)?].data.interval;
                graph.ty(arg(0)?).scalar()?.is_int()
                    && if ty.is_float() { values.abs().hi <= 1 << digits } else { values.within(ty.interval()) }
            }
            // Only a dag knows its readers, so the importer answers this one.
            Test::Once => false,
            Test::Selects => self.selects(arg(0)?, graph.free(index(1)?).level(), 0),
            Test::Repeated => repeated_indices(graph, arg(0)?) > 0,
            Test::Costly => graph[arg(0)?].nodes.iter().any(|node| match node.op {
                Op::Prim(prim) => prim.is_libm() || matches!(prim, Prim::Div | Prim::Rem | Prim::Sqrt),
                op => op.binder().is_some(),
            }),
            Test::Strided => {
                let (read, innermost) = (graph.best(arg(0)?), graph.free(arg(0)?).deepest);
                let stride = || slope(graph, read.args[1], innermost)?.as_number();
                read.op == Op::Get && (graph.mentions(read.args[0], innermost) || !matches!(stride(), Some(-1..=1)))
            }
            Test::Partial => graph[arg(0)?].data.partial,
            Test::SameShape => graph.shape(arg(0)?)? == graph.shape(arg(1)?)?,
            Test::Small => {
                work(graph, index(1)?, &[arg(0)?], self.constant(&args[2], Scalar::I64)?.bits, false).is_some()
            }
            Test::Carried => {
                let node = graph.best(arg(0)?);
                matches!(node.op, Op::Carried(_)) && graph.find(node.args[0]) == index(1)?
            }
            Test::Stateless => is_stateless(graph, arg(0)?, index(1)?),
            Test::Tuple => matches!(graph.ty(arg(0)?), Type::Tuple(_)),
            Test::RowOf => graph.shape(arg(0)?)?[..] == *graph.shape(arg(1)?)?.get(1..)?,
            Test::IdentityOf => {
                let (value, Pattern::Variable(operator)) = (graph.constant(arg(0)?)?, &args[1]) else { return None };
                matches!(self.found.op(*operator)?, Op::Prim(prim) if prim.identity(value.ty) == Some(value))
            }
            Test::Whole => graph.is_whole(index(0)?),
            Test::Spans => graph.is_whole(index(0)?) && self.has_extent(arg(1)?, graph.range(index(0)?)?[1])?,
        })
    }

    /// Whether a term only picks elements or gives its indices, as far as it depends on the loops from `level` in.
    fn selects(&self, id: Id, level: u32, depth: u32) -> bool {
        let node = self.graph.best(id);
        let all = |parts: &[Id]| depth < 24 && parts.iter().all(|&part| self.selects(part, level, depth + 1));
        self.graph.free(id).level() < level
            || match node.op {
                Op::Iota => true,
                Op::Build | Op::Get | Op::Checked => all(&node.args),
                Op::Convert(_) | Op::Prim(Prim::Add | Prim::Sub | Prim::Mul | Prim::Neg) => {
                    self.graph[id].data.index_like
                        && self.graph[id].data.rank.1 < 12
                        && self.graph.ty(node.args[0]) == Type::INDEX
                        && all(&node.args)
                }
                _ => false,
            }
    }

    /// Whether the first axis of `array` is as long as a loop from 0 to `hi`.
    fn has_extent(&self, array: Id, hi: Id) -> Option<bool> {
        let extent: Form = match *self.graph.shape(array)?.first()? {
            Extent::Fixed(extent) => Form::number(extent.into()),
            Extent::Term(term) => form(self.graph, term, Reading::Value),
        };
        Some(extent == form(self.graph, hi, Reading::Value))
    }

    fn operator(&self, head: Head) -> Option<Op> {
        match head {
            Head::Op(op) => Some(op),
            Head::Operator(variable) => self.found.op(variable),
            Head::Family(..) => None,
        }
    }

    /// The value of a claim, if it can be proved either way.
    fn truth(&self, claim: &Pattern) -> Option<bool> {
        let Pattern::Form(head, args) = claim else { return self.constant(claim, Scalar::Bool).map(Const::is_true) };
        match (self.operator(*head)?, &args[..]) {
            (Op::Prim(Prim::Not), [inner]) => self.truth(inner).map(|value| !value),
            (Op::Prim(prim @ (Prim::And | Prim::Or)), [a, b]) => {
                let decisive: Option<bool> = Some(prim == Prim::Or);
                let (a, b) = (self.truth(a), self.truth(b));
                if a == decisive || b == decisive { decisive } else { a.and(b) }
            }
            (Op::Prim(prim), [a, b]) if prim.compares() => self.compare(prim, a, b),
            _ => None,
        }
    }

    fn compare(&self, prim: Prim, a: &Pattern, b: &Pattern) -> Option<bool> {
        let ty: Scalar = self.elem(a).or_else(|| self.elem(b))?;
        if let (Some(a), Some(b)) = (self.constant(a, ty), self.constant(b, ty)) {
            return prim.apply(&[a, b]).map(Const::is_true);
        }
        if !ty.is_int() || ty == Scalar::U64 {
            return None;
        }
        let (a, b) = (self.exact(a)?, self.exact(b)?);
        graph::compare(self.graph, prim, &a, &b)
    }

    fn elem(&self, pattern: &Pattern) -> Option<Scalar> {
        match pattern {
            Pattern::Variable(_) => self.graph.ty(self.found.named(pattern)?).scalar(),
            Pattern::Form(_, args) => args.iter().find_map(|arg| self.elem(arg)),
            Pattern::Built(..) => Some(Scalar::I64),
            _ => None,
        }
    }

    /// The class of a variable, or of a bound of an index.
    fn class(&self, pattern: &Pattern) -> Option<Id> {
        let Pattern::Built(builder, args) = pattern else { return self.found.named(pattern) };
        let position = [Builder::Lo, Builder::Hi, Builder::Step].iter().position(|other| other == builder)?;
        Some(self.graph.range(self.found.named(&args[0])?)?[position])
    }

    fn constant(&self, pattern: &Pattern, ty: Scalar) -> Option<Const> {
        match pattern {
            Pattern::Literal(literal) => literal.at(ty),
            Pattern::Form(head, args) => {
                let Op::Prim(prim) = self.operator(*head)? else { return None };
                let values: Vec<Const> = args.iter().map(|arg| self.constant(arg, ty)).collect::<Option<_>>()?;
                (values.len() == prim.arity() && prim.result(ty) == Some(ty)).then(|| prim.apply(&values))?
            }
            _ => self.graph.constant(self.class(pattern)?).filter(|value| value.ty == ty),
        }
    }

    /// An integer pattern as an unbounded integer.
    fn exact(&self, pattern: &Pattern) -> Option<Form> {
        match pattern {
            Pattern::Literal(literal) => Some(Form::number(literal.at(Scalar::I64)?.as_int())),
            Pattern::Form(head, args) => {
                let Op::Prim(prim) = self.operator(*head)? else { return None };
                let forms: Vec<Form> = args.iter().map(|arg| self.exact(arg)).collect::<Option<_>>()?;
                match (prim, &forms[..]) {
                    (Prim::Rem, [value, modulus]) => {
                        let modulus: i64 = modulus.as_number().filter(|&modulus| modulus > 0)?.try_into().ok()?;
                        let rest: i64 = residue(self.graph, value, modulus)?;
                        (rest == 0 || self.graph.at_most(&Form::number(0), value)).then(|| Form::number(rest.into()))
                    }
                    _ => graph::arithmetic(prim, |k| forms.get(k).cloned().unwrap_or_default()),
                }
            }
            _ => {
                let id: Id = self.class(pattern)?;
                let ty: Scalar = self.graph.ty(id).scalar().filter(|&ty| ty.is_int() && ty != Scalar::U64)?;
                let is_plain: bool = ty == Scalar::I64 || self.graph.constant(id).is_some();
                Some(if is_plain { form(self.graph, id, Reading::Exact) } else { Form::atom(id) })
            }
        }
    }
}

/// For a float, also that its reciprocal is exact.
fn is_power_of_two(value: Const) -> bool {
    match value.ty {
        Scalar::F32 => {
            value.bits << 41 == 0 && [value.as_f64(), value.as_f64().recip()].iter().all(|&x| (x as f32).is_normal())
        }
        Scalar::F64 => value.bits << 12 == 0 && value.as_f64().is_normal() && value.as_f64().recip().is_normal(),
        _ => value.ty.is_int() && value.as_int() > 0 && value.as_int().count_ones() == 1,
    }
}

/// Whether a term is free of what the loop over `index` carries.
pub(super) fn is_stateless(graph: &Graph, term: Id, index: Id) -> bool {
    !graph.mentions(term, index) || graph[term].data.carried >> (graph.free(index).level() - 1) & 1 == 0
}
