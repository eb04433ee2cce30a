//! Patterns: the two sides of a rule, and the trees of a cost file's productions.

use super::vocabulary::Builder;
use crate::ir::{Const, Op, Prim, Routine, Scalar, Type, typing};
use crate::source::sexp::{Form, Sexp};
use crate::source::{Result, Source};

/// A variable, by its position in [`Variables`].
pub(crate) type Variable = usize;

#[derive(Clone, Debug)]
pub(crate) enum Pattern {
    Variable(Variable),
    /// `?name...`: all the remaining operands.
    Rest(Variable),
    Literal(Literal),
    Form(Head, Vec<Pattern>),
    /// `(as ?name pattern)`, on a left side.
    As(Variable, Box<Pattern>),
    /// `(scaled ?factor pattern)`, on a left side: a product, or the pattern alone with a factor of 1.
    Scaled(Variable, Box<Pattern>),
    /// `(index ?name lo hi step)`: a new index, in a binder on a right side.
    Index(Variable, Box<[Pattern; 3]>),
    Built(Builder, Vec<Pattern>),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Head {
    Op(Op),
    /// `(?op ...)`: any scalar operator or conversion.
    Operator(Variable),
    /// A form whose own attribute is a variable, as in `(reduce ?op ...)` or `(field ?k ...)`. The `Op` is a sample.
    Family(Op, Variable),
}

/// A number, which stands for its value in every type that has it, or a truth value.
#[derive(Clone, Debug)]
pub(crate) struct Literal(Box<[Option<Const>; Scalar::ALL.len()]>);

impl Literal {
    pub fn parse(text: &str) -> Option<Literal> {
        let numeric: bool = text.trim_start_matches(['-', '+', '.']).starts_with(|c: char| c.is_ascii_digit());
        let values = (numeric || ["true", "false", "inf", "-inf", "nan"].contains(&text))
            .then(|| Scalar::ALL.map(|ty| Const::parse(text, ty)))?;
        values.iter().any(Option::is_some).then(|| Literal(Box::new(values)))
    }

    pub fn at(&self, ty: Scalar) -> Option<Const> {
        self.0[ty as usize]
    }
}

impl Pattern {
    fn parts(&self) -> &[Pattern] {
        match self {
            Pattern::Form(_, args) | Pattern::Built(_, args) => args,
            Pattern::Index(_, range) => &range[..],
            Pattern::As(_, inner) | Pattern::Scaled(_, inner) => std::slice::from_ref(inner),
            Pattern::Variable(_) | Pattern::Rest(_) | Pattern::Literal(_) => &[],
        }
    }

    /// Whether `test` holds for every operator that the pattern names.
    pub fn all_ops(&self, test: &impl Fn(Op) -> bool) -> bool {
        let own: Option<Op> = if let Pattern::Form(head, _) = self { head.op() } else { None };
        own.is_none_or(test) && self.parts().iter().all(|part| part.all_ops(test))
    }

    /// How many forms and leaves it has.
    pub fn size(&self) -> usize {
        1 + self.parts().iter().map(Pattern::size).sum::<usize>()
    }

    /// Whether it has a builder that decides tests, and leaves it to the eager rules to remove them.
    pub fn counts_on_folding(&self) -> bool {
        matches!(self, Pattern::Built(builder, _) if builder.decides_tests())
            || self.parts().iter().any(Pattern::counts_on_folding)
    }
}

impl Head {
    /// The form, as far as it is known before matching.
    pub fn op(self) -> Option<Op> {
        match self {
            Head::Op(op) | Head::Family(op, _) => Some(op),
            Head::Operator(_) => None,
        }
    }

    pub fn binder(self) -> Option<usize> {
        self.op().and_then(Op::binder)
    }
}

/// The attribute of a form that has one, as an operator or a constant.
pub(crate) fn attribute(op: Op) -> Option<Op> {
    match op {
        Op::Reduce(prim) | Op::Fold(prim) | Op::Bucket(prim) => Some(Op::Prim(prim)),
        Op::Field(k) | Op::Extent(k) => Some(Op::Const(Const::index(i64::from(k)))),
        _ => None,
    }
}

/// `sample` with another attribute.
pub(crate) fn with_attribute(sample: Op, attribute: Op) -> Option<Op> {
    match (sample, attribute) {
        (Op::Call(..), Op::Call(..)) | (Op::Convert(_), Op::Convert(_)) => Some(attribute),
        (Op::Skip(_), Op::Skip(_)) | (Op::Print(_), Op::Print(_)) => Some(attribute),
        (Op::Bucket(_), Op::Prim(prim)) => Some(Op::Bucket(prim)),
        (Op::Reduce(_), Op::Prim(prim)) => Some(Op::Reduce(prim)),
        (Op::Fold(_), Op::Prim(prim)) => Some(Op::Fold(prim)),
        (Op::Field(_), Op::Const(k)) => u32::try_from(k.as_int()).ok().map(Op::Field),
        (Op::Extent(_), Op::Const(k)) => u32::try_from(k.as_int()).ok().map(Op::Extent),
        _ => None,
    }
}

const FAMILIES: [Op; 9] = [
    Op::Bucket(Prim::Add),
    Op::Skip(Type::BOOL),
    Op::Print(""),
    Op::Convert(Scalar::Bool),
    Op::Reduce(Prim::Add),
    Op::Fold(Prim::Add),
    Op::Field(0),
    Op::Extent(0),
    Op::Call(0, Type::BOOL),
];

fn family_name(sample: Op) -> &'static str {
    if matches!(sample, Op::Convert(_)) { "convert" } else { sample.name() }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Term,
    Operator,
    /// The number in `(field ?k ...)` or `(extent ?k ...)`. A right side may use it as an `i64`.
    Position,
    Rest,
}

#[derive(Clone, Debug)]
pub(crate) struct Declared {
    pub name: String,
    pub kind: Kind,
    /// The left side's loops around it, outermost first. An index counts its own.
    pub scope: Vec<Variable>,
    /// Whether it is an index that a loop of the rule itself binds.
    pub binds: bool,
}

pub(crate) type Variables = Vec<Declared>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    /// Variables are declared by use.
    Left,
    /// Variables must be declared, and builders may be used.
    Right,
    /// Every word is a variable of its own, named after a nonterminal.
    Production,
}

pub(crate) struct Parser<'a> {
    pub source: &'a Source,
    routines: &'a [&'static Routine],
    pub side: Side,
    pub variables: Variables,
    /// Terms that occur both inside and outside an index's loop, and so must not mention it.
    pub apart: Vec<(Variable, Variable)>,
    scope: Vec<Variable>,
}

impl<'a> Parser<'a> {
    pub fn new(source: &'a Source, routines: &'a [&'static Routine], side: Side) -> Parser<'a> {
        Parser { source, routines, side, variables: Vec::new(), apart: Vec::new(), scope: Vec::new() }
    }

    pub fn declare(&mut self, name: &str, kind: Kind) -> Variable {
        self.variables.push(Declared { name: name.to_owned(), kind, scope: self.scope.clone(), binds: false });
        self.variables.len() - 1
    }

    pub fn find(&self, name: &str) -> Option<Variable> {
        self.variables.iter().position(|declared| declared.name == name).filter(|_| name != "_")
    }

    pub fn variable(&mut self, sexp: &Sexp, kind: Kind) -> Result<Variable> {
        let name: &str = sexp.expect_atom(self.source, "a variable")?;
        if self.side == Side::Production {
            return Ok(self.declare(name, kind));
        }
        if !name.starts_with('?') && name != "_" {
            let message: String = format!("`{name}` is neither a number nor a variable");
            return Err(self.source.error(sexp.span, message).help(format!("did you mean `?{name}`?")));
        }
        let Some(variable) = self.find(name) else {
            if self.side == Side::Left {
                return Ok(self.declare(name, kind));
            }
            let known = self.variables.iter().map(|declared| &declared.name);
            return Err(self
                .source
                .error(sexp.span, format!("`{name}` is not bound by the left side"))
                .suggest(name, known));
        };
        let declared: &Declared = &self.variables[variable];
        if declared.kind != kind && (declared.kind, kind, self.side) != (Kind::Position, Kind::Term, Side::Right) {
            return Err(self
                .source
                .error(sexp.span, format!("`{name}` stands for another kind of thing elsewhere in this rule")));
        }
        if self.side == Side::Left && !declared.binds {
            let differs = |index: &&Variable| declared.scope.contains(index) != self.scope.contains(index);
            self.apart.extend(declared.scope.iter().chain(&self.scope).filter(differs).map(|&index| (variable, index)));
        }
        Ok(variable)
    }

    pub fn pattern(&mut self, sexp: &Sexp) -> Result<Pattern> {
        let items: &[Sexp] = match &sexp.form {
            Form::Atom(atom) => {
                return match Literal::parse(atom) {
                    Some(literal) => Ok(Pattern::Literal(literal)),
                    None => self.variable(sexp, Kind::Term).map(Pattern::Variable),
                };
            }
            Form::List(items) if !items.is_empty() => items,
            _ => return Err(sexp.expected(self.source, "a term")),
        };
        let name: &str = items[0].expect_atom(self.source, "an operator")?;
        if let ("as" | "scaled", [variable, pattern], Side::Left) = (name, &items[1..], self.side) {
            let wrap = if name == "as" { Pattern::As } else { Pattern::Scaled };
            return Ok(wrap(self.variable(variable, Kind::Term)?, Box::new(self.pattern(pattern)?)));
        }
        if let Some(builder) = Builder::named(name) {
            if self.side != Side::Right {
                return Err(self
                    .source
                    .error(items[0].span, format!("`{name}` builds a term, so it belongs on a right side")));
            }
            return builder.parse(self, sexp, &items[1..]);
        }
        let (head, operands) = self.head(items)?;
        let args: Vec<Pattern> = self.operands(operands, head.binder())?;
        if let Some(op) = head.op()
            && !matches!(args.last(), Some(Pattern::Rest(_)))
        {
            typing::check_arity(op, args.len()).map_err(|cause| self.source.error(sexp.span, cause))?;
        }
        Ok(Pattern::Form(head, args))
    }

    fn head<'s>(&mut self, items: &'s [Sexp]) -> Result<(Head, &'s [Sexp])> {
        let name: &str = items[0].atom().unwrap_or_default();
        if name.starts_with('?') {
            return Ok((Head::Operator(self.variable(&items[0], Kind::Operator)?), &items[1..]));
        }
        let named = || Op::plain().chain(self.routines.iter().copied().map(Op::Routine));
        if let Some(op) = named().find(|op| op.name() == name) {
            return Ok((Head::Op(op), &items[1..]));
        }
        let Some(sample) = FAMILIES.into_iter().find(|&op| family_name(op) == name) else {
            let known = named().map(Op::name).chain(FAMILIES.map(family_name)).chain(Builder::names());
            return Err(self.source.error(items[0].span, format!("unknown operator `{name}`")).suggest(name, known));
        };
        let (kind, wanted) = match sample {
            Op::Field(_) | Op::Extent(_) => (Kind::Position, "a position"),
            Op::Reduce(_) | Op::Fold(_) | Op::Bucket(_) => (Kind::Operator, "an operator"),
            _ => (Kind::Operator, "a variable"),
        };
        let first: &Sexp =
            items.get(1).ok_or_else(|| self.source.error(items[0].span, format!("`{name}` needs {wanted}")))?;
        let word: &str = first.expect_atom(self.source, wanted)?;
        if word.starts_with('?') || word == "_" {
            return Ok((Head::Family(sample, self.variable(first, kind)?), &items[2..]));
        }
        let given: Option<Op> =
            Prim::named(word).map(Op::Prim).or_else(|| Const::parse(word, Scalar::I64).map(Op::Const));
        let op: Op =
            given.and_then(|given| with_attribute(sample, given)).ok_or_else(|| first.expected(self.source, wanted))?;
        Ok((Head::Op(op), &items[2..]))
    }

    pub fn operands(&mut self, operands: &[Sexp], binder: Option<usize>) -> Result<Vec<Pattern>> {
        let outer: usize = self.scope.len();
        let mut args: Vec<Pattern> = Vec::new();
        for (k, operand) in operands.iter().enumerate() {
            let is_rest: bool = operand.atom().is_some_and(|atom| atom.ends_with("..."));
            if is_rest && k + 1 < operands.len() {
                return Err(self
                    .source
                    .error(operand.span, "`...` takes all remaining operands, so it must come last"));
            }
            args.push(match binder == Some(k) {
                true => self.index(operand)?,
                false if is_rest => Pattern::Rest(self.variable(operand, Kind::Rest)?),
                false => self.pattern(operand)?,
            });
        }
        self.scope.truncate(outer);
        Ok(args)
    }

    /// The index of a loop.
    fn index(&mut self, sexp: &Sexp) -> Result<Pattern> {
        if let (Some(("index", operands)), Side::Right) = (sexp.call(), self.side) {
            let [name, lo, hi, step] = operands else {
                return Err(sexp.expected(self.source, "`(index ?name lo hi step)`"));
            };
            let range: Box<[Pattern; 3]> = Box::new([self.pattern(lo)?, self.pattern(hi)?, self.pattern(step)?]);
            let word: &str = name.expect_atom(self.source, "a variable")?;
            if self.find(word).is_some() {
                return Err(self.source.error(name.span, format!("`{word}` is taken: a new index needs a new name")));
            }
            return Ok(Pattern::Index(self.new_index(word), range));
        }
        let index: Variable = self.variable(sexp, Kind::Term)?;
        if self.side != Side::Right {
            self.scope.push(index);
            self.variables[index].binds = true;
            self.variables[index].scope = self.scope.clone();
        }
        Ok(Pattern::Variable(index))
    }

    pub fn new_index(&mut self, name: &str) -> Variable {
        let index: Variable = self.declare(name, Kind::Term);
        self.variables[index].binds = true;
        index
    }
}
