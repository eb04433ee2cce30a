//! Builds a rule's right side.
//!
//! Rule authors never rename an index. Each loop on a right side gets its index from what it depends on there, and a
//! variable is rewritten for the loops that were around it on the left.

use super::Writer;
use super::transplant::Replacement;
use crate::affine::{Domain, Interval};
use crate::ir::typing::Known;
use crate::ir::{Args, Const, Id, Node, Op, Prim, Scalar, Site, Type};
use crate::rewrite::conditions::is_stateless;
use crate::rewrite::graph::{Form, Free, Query, Reading, form};
use crate::rewrite::matching::{Bound, Match};
use crate::rewrite::rules::Rule;
use crate::rewrite::rules::pattern::{Head, Pattern, Variable, with_attribute};
use crate::rewrite::rules::vocabulary::Builder;

/// What an index variable stands for at some point of a right side.
#[derive(Clone, Copy)]
pub(super) struct Meaning {
    pub variable: Variable,
    pub term: Id,
    pub carried: Option<Id>,
    /// See [`Replacement::keeps_array`].
    pub keeps_array: bool,
}

impl Meaning {
    pub fn new(variable: Variable, term: Id) -> Meaning {
        Meaning { variable, term, carried: None, keeps_array: false }
    }
}

pub(super) struct Instance<'w, 'r, 'a> {
    pub writer: &'w mut Writer<'r>,
    rule: &'a Rule,
    pub found: &'a Match,
    pub meanings: Vec<Meaning>,
    /// Where a new node reports its failure: where the first matched node that can fail did.
    site: Site,
}

impl Writer<'_> {
    /// The right side of `rule`, if it can stand for a term of this type with these indices.
    pub fn replacement(&mut self, rule: &Rule, found: &Match, ty: Type, free: Free) -> Option<Id> {
        let site: Site =
            found.forms.iter().map(|&(_, site)| site).find(|&site| site != Site::default()).unwrap_or_default();
        let id: Id = Instance { writer: self, rule, found, meanings: Vec::new(), site }.term(&rule.right, ty.elem())?;
        (self.graph.ty(id) == ty && self.graph.includes(free, self.graph.free(id))).then_some(id)
    }
}

/// What decides the type of a number that is an operand.
#[derive(PartialEq)]
pub(super) enum Role {
    Fixed(Scalar),
    /// The operands of this role have one element type, and so has the result.
    Result,
    /// The operands of this role have one element type.
    Peer,
}

pub(super) fn role(op: Op, k: usize) -> Role {
    match (op, k) {
        _ if op.binder() == Some(k) => Role::Fixed(Scalar::I64),
        (Op::If | Op::Require, 0) | (Op::Loop, 2) | (Op::Collect, 1) => Role::Fixed(Scalar::Bool),
        (Op::Checked, _) | (Op::Get | Op::Shaped | Op::Put | Op::Bucket(_) | Op::Paste, 1..) | (Op::Require, 2..) => {
            Role::Fixed(Scalar::I64)
        }
        (Op::Prim(prim), _) if prim.compares() => Role::Peer,
        (Op::Convert(_) | Op::Extent(_) | Op::Tuple | Op::Field(_), _) => Role::Peer,
        _ => Role::Result,
    }
}

impl Instance<'_, '_, '_> {
    /// The term for `pattern`. A number in it that nothing else gives a type has type `hint`.
    pub fn term(&mut self, pattern: &Pattern, hint: Option<Scalar>) -> Option<Id> {
        match pattern {
            Pattern::Variable(variable) => match (self.meaning(*variable), &self.found.bound[*variable]) {
                (Some(meaning), _) => Some(meaning.term),
                (None, Bound::Class(id)) => self.moved(*id, *variable),
                (None, Bound::Op(Op::Const(value))) => self.writer.value(*value),
                _ => None,
            },
            Pattern::Literal(literal) => {
                let value: Const = match hint {
                    Some(ty) => literal.at(ty)?,
                    None => [Scalar::I64, Scalar::F64, Scalar::Bool].into_iter().find_map(|ty| literal.at(ty))?,
                };
                self.writer.value(value)
            }
            Pattern::Form(head, args) => {
                let node: Node = self.node(pattern, self.op(*head)?, args, hint)?;
                // Only a `loop` carries a value that its body can read.
                let index: Option<Id> = node.bound().filter(|_| node.op != Op::Loop);
                let is_whole = |index: Id| node.args.iter().all(|&arg| is_stateless(&self.writer.graph, arg, index));
                index.is_none_or(is_whole).then(|| self.writer.add(node))?
            }
            Pattern::Built(builder, args) => self.built(*builder, args, hint),
            Pattern::Rest(_) | Pattern::As(..) | Pattern::Scaled(..) | Pattern::Index(..) => None,
        }
    }

    pub fn op(&self, head: Head) -> Option<Op> {
        match head {
            Head::Op(op) => Some(op),
            Head::Operator(variable) => self.found.op(variable),
            Head::Family(sample, variable) => with_attribute(sample, self.found.op(variable)?),
        }
    }

    fn meaning(&self, variable: Variable) -> Option<Meaning> {
        self.meanings.iter().rfind(|meaning| meaning.variable == variable).copied()
    }

    /// The index variables that bear on what `variable` matched, weakest first.
    fn indices_around(&self, variable: Variable) -> impl DoubleEndedIterator<Item = Variable> {
        let unscoped =
            self.meanings.iter().map(|meaning| meaning.variable).filter(|&index| !self.rule.variables[index].binds);
        unscoped.chain(self.rule.variables[variable].scope.iter().copied())
    }

    /// A class that lay where `variable` does on the left, at the present point of the right side.
    fn moved(&mut self, id: Id, variable: Variable) -> Option<Id> {
        let mut replacements: Vec<Replacement> = Vec::new();
        let mut escaped: Vec<Id> = Vec::new();
        for around in self.indices_around(variable) {
            let index: Id = self.writer.graph.find(self.found.class(around)?);
            escaped.retain(|&other| other != index);
            match self.meaning(around) {
                Some(Meaning { term, carried, keeps_array, .. }) => {
                    replacements.push(Replacement { index, by: term, carried, keeps_array })
                }
                None => escaped.push(index),
            }
        }
        if escaped.iter().any(|&index| self.writer.graph.mentions(id, index)) {
            return None;
        }
        self.writer.substitute(id, &replacements)
    }

    /// The element type of a pattern, where its variables tell.
    pub fn elem(&self, pattern: &Pattern) -> Option<Scalar> {
        match pattern {
            Pattern::Variable(variable) => match self.found.bound[*variable] {
                Bound::Class(id) => self.writer.graph.ty(id).elem(),
                Bound::Op(Op::Const(value)) => Some(value.ty),
                _ => Some(Scalar::I64),
            },
            Pattern::Form(head, args) => match self.op(*head)? {
                Op::Convert(to) => Some(to),
                Op::Prim(prim) if prim.compares() => Some(Scalar::Bool),
                Op::Extent(_) | Op::Checked => Some(Scalar::I64),
                op => self.elem_in_role(op, args, &Role::Result),
            },
            Pattern::Built(Builder::Lo | Builder::Hi | Builder::Step | Builder::Count | Builder::Measure, _) => {
                Some(Scalar::I64)
            }
            Pattern::Built(Builder::Nth, _) => None,
            Pattern::Built(Builder::When, args) => self.elem(&args[1]),
            Pattern::Built(_, args) => self.elem(&args[0]),
            _ => None,
        }
    }

    pub(super) fn elem_in_role(&self, op: Op, args: &[Pattern], wanted: &Role) -> Option<Scalar> {
        args.iter().enumerate().filter(|(k, _)| role(op, *k) == *wanted).find_map(|(_, arg)| self.elem(arg))
    }

    pub(super) fn node(&mut self, whole: &Pattern, op: Op, args: &[Pattern], hint: Option<Scalar>) -> Option<Node> {
        let outside: usize = self.meanings.len();
        let mut ids: Args = Args::new();
        for (k, arg) in args.iter().enumerate() {
            let hint: Option<Scalar> = match role(op, k) {
                Role::Fixed(ty) => Some(ty),
                Role::Result => self.elem_in_role(op, args, &Role::Result).or(hint),
                Role::Peer => self.elem_in_role(op, args, &Role::Peer),
            };
            match op.binder() == Some(k) {
                true => ids.push(self.bind(whole, arg)?),
                false => self.push(arg, hint, &mut ids)?,
            }
        }
        self.meanings.truncate(outside);
        Some(Node { op, args: ids, site: self.site })
    }

    pub(super) fn push(&mut self, pattern: &Pattern, hint: Option<Scalar>, ids: &mut Args) -> Option<()> {
        match (pattern, self.found) {
            (Pattern::Rest(variable), Match { bound, .. }) => {
                let Bound::Classes(classes) = &bound[*variable] else { return None };
                for &id in classes {
                    ids.push(self.moved(id, *variable)?);
                }
            }
            _ => ids.push(self.term(pattern, hint)?),
        }
        Some(())
    }

    /// Makes the index of the loop `whole`, and lets its variable stand for it.
    fn bind(&mut self, whole: &Pattern, index: &Pattern) -> Option<Id> {
        let (variable, range): (Variable, [Id; 3]) = match index {
            Pattern::Variable(variable) => (*variable, self.range(index)?),
            Pattern::Index(variable, range) => {
                let [lo, hi, step] = range.each_ref().map(|bound| self.term(bound, Some(Scalar::I64)));
                (*variable, [lo?, hi?, step?])
            }
            _ => return None,
        };
        let outer: Option<Id> = self.innermost(whole);
        let term: Id = self.writer.iota(outer, range)?;
        self.meanings.push(Meaning::new(variable, term));
        Some(term)
    }

    /// The bounds of a matched index, at the present point.
    pub fn range(&mut self, index: &Pattern) -> Option<[Id; 3]> {
        let Pattern::Variable(variable) = *index else { return None };
        let [lo, hi, step] =
            self.writer.graph.range(self.found.class(variable)?)?.map(|bound| self.moved(bound, variable));
        Some([lo?, hi?, step?])
    }

    /// The innermost index that the term for `pattern` can depend on, found without building it.
    fn innermost(&mut self, pattern: &Pattern) -> Option<Id> {
        let outside: usize = self.meanings.len();
        let closed: Id = self.writer.number(0)?;
        let mut found: Vec<Option<Id>> = Vec::new();
        match pattern {
            Pattern::Variable(variable) | Pattern::Rest(variable) => {
                match (self.meaning(*variable), &self.found.bound[*variable]) {
                    (Some(meaning), _) => found.push(self.writer.deepest(meaning.term)),
                    (None, Bound::Class(id)) => found.push(self.innermost_moved(&[*id], *variable)),
                    (None, Bound::Classes(ids)) => found.push(self.innermost_moved(ids, *variable)),
                    _ => {}
                }
            }
            Pattern::Built(Builder::Lo | Builder::Hi | Builder::Step | Builder::Count, args) => {
                found.push(self.innermost_bound(&args[0]))
            }
            Pattern::Built(Builder::Subst | Builder::Reindex, args) => {
                let Pattern::Variable(variable) = args[1] else { return None };
                let term: Id = self.innermost(&args[2]).unwrap_or(closed);
                self.meanings.push(Meaning::new(variable, term));
                found.push(self.innermost(&args[0]));
            }
            Pattern::Form(head, args) if head.binder().is_some() => {
                for (k, arg) in args.iter().enumerate() {
                    let is_index: bool = head.binder() == Some(k);
                    found.push(if is_index { self.innermost_bound(arg) } else { self.innermost(arg) });
                    if let (true, Pattern::Variable(variable) | Pattern::Index(variable, _)) = (is_index, arg) {
                        self.meanings.push(Meaning::new(*variable, closed));
                    }
                }
            }
            Pattern::Form(_, args) | Pattern::Built(_, args) => {
                found.extend(args.iter().map(|arg| self.innermost(arg)))
            }
            Pattern::Literal(_) | Pattern::As(..) | Pattern::Scaled(..) | Pattern::Index(..) => {}
        }
        self.meanings.truncate(outside);
        self.writer.innermost(found.into_iter().flatten())
    }

    fn innermost_bound(&mut self, index: &Pattern) -> Option<Id> {
        match index {
            Pattern::Variable(variable) => {
                self.innermost_moved(&self.writer.graph.range(self.found.class(*variable)?)?, *variable)
            }
            Pattern::Index(_, range) => {
                let found: [Option<Id>; 3] = range.each_ref().map(|bound| self.innermost(bound));
                self.writer.innermost(found.into_iter().flatten())
            }
            _ => None,
        }
    }

    fn innermost_moved(&self, ids: &[Id], variable: Variable) -> Option<Id> {
        let graph = &self.writer.graph;
        let image = |index: Id| {
            let is_this = |&around: &Variable| self.found.class(around).is_some_and(|class| graph.find(class) == index);
            match self.indices_around(variable).rfind(is_this).and_then(|around| self.meaning(around)) {
                Some(meaning) => [Some(meaning.term), meaning.carried],
                None => [Some(index), None],
            }
        };
        let images = ids.iter().flat_map(|&id| graph.indices(graph.free(id))).flat_map(image).flatten();
        self.writer.innermost(images.filter_map(|term| self.writer.deepest(term)))
    }

    /// The term for `pattern` while one more index variable has a meaning.
    pub fn within(&mut self, meaning: Meaning, pattern: &Pattern, hint: Option<Scalar>) -> Option<Id> {
        self.meanings.push(meaning);
        let term: Option<Id> = self.term(pattern, hint);
        self.meanings.pop();
        term
    }
}

impl Writer<'_> {
    /// How many values an index over this range takes. For an empty range it may be negative.
    pub(super) fn count(&mut self, [lo, hi, step]: [Id; 3]) -> Option<Id> {
        let span: Form = form(&self.graph, hi, Reading::Exact).minus(&form(&self.graph, lo, Reading::Exact));
        let cannot_wrap: bool = self.graph.limits(&span).within(Interval::I64);
        let hi: Id = if cannot_wrap { hi } else { self.prim(Prim::Max, &[lo, hi])? };
        let span: Id = self.prim(Prim::Sub, &[hi, lo])?;
        match self.graph.int(step)? {
            1 => Some(span),
            stride => {
                let slack: Id = self.number(stride - 1)?;
                let rounded_up: Id = self.prim(Prim::Add, &[span, slack])?;
                self.prim(Prim::Div, &[rounded_up, step])
            }
        }
    }
}
