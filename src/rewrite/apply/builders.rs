//! What each builder of a right side makes. The larger ones have files of their own.

use super::instantiate::{Instance, Meaning, role};
use super::table::repeated_indices;
use crate::ir::typing::Known;
use crate::ir::{Args, Const, Extent, Id, Node, Op, Prim, Scalar, Type, convert};
use crate::rewrite::graph::{Form, Reading, form, residue};
use crate::rewrite::rules::pattern::Pattern;
use crate::rewrite::rules::vocabulary::Builder;

impl Instance<'_, '_, '_> {
    pub(super) fn built(&mut self, builder: Builder, args: &[Pattern], hint: Option<Scalar>) -> Option<Id> {
        match builder {
            Builder::Eval => self.evaluated(&args[0], hint).and_then(|value| self.writer.value(value)),
            Builder::Subst | Builder::Reindex => {
                let Pattern::Variable(variable) = args[1] else { return None };
                let term: Id =
                    self.term(&args[2], Some(Scalar::I64)).filter(|&term| self.writer.graph.ty(term) == Type::INDEX)?;
                self.writer.graph.range(self.found.class(variable)?)?;
                self.within(
                    Meaning { keeps_array: builder == Builder::Reindex, ..Meaning::new(variable, term) },
                    &args[0],
                    hint,
                )
            }
            Builder::Lo => self.range(&args[0]).map(|[lo, ..]| lo),
            Builder::Hi => self.range(&args[0]).map(|[_, hi, _]| hi),
            Builder::Step => self.range(&args[0]).map(|[.., step]| step),
            Builder::Count => self.range(&args[0]).and_then(|range| self.writer.count(range)),
            Builder::Identity => {
                let Pattern::Form(head, _) = &args[0] else { return None };
                let Op::Reduce(prim) = self.op(*head)? else { return None };
                self.writer.value(prim.identity(self.elem(&args[0]).or(hint)?)?)
            }
            Builder::Nth => {
                let position: usize = self.position(&args[0])?;
                let mut items: Args = Args::new();
                args[1..].iter().try_for_each(|item| self.push(item, hint, &mut items))?;
                items.get(position).copied()
            }
            Builder::Measure => {
                let (axis, array) = (self.position(&args[0])?, self.term(&args[1], None)?);
                match *self.writer.graph.shape(array)?.get(axis)? {
                    Extent::Fixed(extent) => self.writer.number(extent),
                    Extent::Term(term) => {
                        self.writer.number(0).and_then(|zero| self.writer.prim(Prim::Max, &[term, zero]))
                    }
                }
            }
            Builder::Known => {
                let (array, at) = (self.term(&args[0], None)?, self.term(&args[1], None)?);
                self.writer.known(array, at)
            }
            Builder::Unroll => {
                let limit: Const = self.evaluated(&args[1], Some(Scalar::I64))?;
                self.unrolled(&args[0], limit.bits, hint)
            }
            Builder::Factored => self.unadded(&args[0], hint).and_then(|sum| self.writer.factored(&sum)),
            Builder::Table => {
                let term: Id = self.term(&args[0], hint)?;
                let count: usize = match args.get(1) {
                    Some(count) => self.position(count)?,
                    None => repeated_indices(&self.writer.graph, term) as usize,
                };
                self.writer.table(term, count)
            }
            Builder::Split | Builder::Interleave | Builder::Patch => {
                let (whole, limit) = (self.unadded(&args[0], hint)?, self.position(&args[1])?);
                match builder {
                    Builder::Split => self.writer.split(&whole, limit),
                    Builder::Interleave => self.writer.interleave(&whole, limit),
                    _ => self.writer.patch(&whole, limit),
                }
            }
            Builder::Residue => {
                let (value, modulus) = (self.term(&args[0], Some(Scalar::I64))?, self.position(&args[1])?);
                let value: Form = form(
                    &self.writer.graph,
                    Some(value).filter(|&id| self.writer.graph.ty(id) == Type::INDEX)?,
                    Reading::Exact,
                );
                residue(&self.writer.graph, &value, Some(modulus as i64).filter(|&modulus| modulus > 0)?)
                    .and_then(|rest| self.writer.number(rest))
            }
            Builder::When => {
                let (test, writes) = (self.term(&args[0], Some(Scalar::Bool))?, self.term(&args[1], hint)?);
                let skip: Id = self.writer.form(Op::Skip(self.writer.graph.ty(writes)), &[])?;
                self.writer.form(Op::If, &[test, writes, skip])
            }
            Builder::Given => {
                let (term, test) = (self.term(&args[0], hint)?, self.term(&args[1], Some(Scalar::Bool))?);
                let outcome: bool = self.evaluated(&args[2], Some(Scalar::Bool))?.is_true();
                self.writer.given(test, outcome, term)
            }
            Builder::Unswitch => {
                let (whole, limit) = (self.unadded(&args[0], hint)?, self.position(&args[1])?);
                self.writer.unswitch(&whole, limit)
            }
            Builder::Settle => self.unadded(&args[0], hint).and_then(|whole| self.writer.settle(&whole)),
            Builder::Unfilter => self.unadded(&args[0], hint).and_then(|whole| self.writer.unfilter(&whole)),
            // Only the importer knows what is dead.
            Builder::Live => self.term(&args[0], hint),
            Builder::Log2 | Builder::Reciprocal => {
                let value: Const =
                    self.evaluated(&args[0], hint).filter(|value| value.ty.is_int() && value.as_int() > 0)?;
                let log: u32 = value.as_int().ilog2();
                let result: i128 = if builder == Builder::Log2 { log.into() } else { reciprocal(value, log)? };
                self.writer.value(Const::int(value.ty, result))
            }
            Builder::Tabulate => unreachable!("the loader spells it out"),
        }
    }

    /// The node for a form, which is not added, so that no rule sees it.
    fn unadded(&mut self, pattern: &Pattern, hint: Option<Scalar>) -> Option<Node> {
        let Pattern::Form(head, parts) = pattern else { return None };
        self.node(pattern, self.op(*head)?, parts, hint)
    }

    fn position(&mut self, pattern: &Pattern) -> Option<usize> {
        self.term(pattern, Some(Scalar::I64)).and_then(|id| usize::try_from(self.writer.graph.int(id)?).ok())
    }

    /// The value of a pattern whose leaves are constants.
    fn evaluated(&mut self, pattern: &Pattern, hint: Option<Scalar>) -> Option<Const> {
        let Pattern::Form(head, args) = pattern else {
            return self.term(pattern, hint).and_then(|id| self.writer.graph.constant(id));
        };
        let op: Op = self.op(*head)?;
        let hint: Option<Scalar> = self.elem_in_role(op, args, &role(op, 0)).or(hint);
        let values: Vec<Const> = args.iter().map(|arg| self.evaluated(arg, hint)).collect::<Option<_>>()?;
        let ty: Scalar = values.first()?.ty;
        match op {
            Op::Prim(prim) if values.len() == prim.arity() && values.iter().all(|value| value.ty == ty) => {
                prim.result(ty).and_then(|_| prim.apply(&values))
            }
            Op::Convert(to) => Some(convert(values[0], to)),
            _ => None,
        }
    }
}

/// `2^(width + log) / divisor` rounded up, with one more bit for an unsigned type. Its top bit is left to the rule.
fn reciprocal(divisor: Const, log: u32) -> Option<i128> {
    let (value, width): (u128, u32) = (divisor.as_int() as u128, divisor.ty.bits());
    let scaled: u128 = if divisor.ty.is_signed() { 1 << log } else { (2 << log) - value };
    (!value.is_power_of_two()).then(|| ((scaled << width) / value + 1) as i128)
}
