//! Cost expressions: arithmetic over what a production can read of its place in the program.

use crate::ir::Prim;
use crate::nest::price::{FIGURES, Figure};
use crate::source::arithmetic::{OPERATIONS, Operation};
use crate::source::sexp::Sexp;
use crate::source::{Result, Source};

macro_rules! quantities {
    ($($variant:ident $name:literal,)*) => {
        /// What an expression can read. `docs/costs.md` describes each.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Quantity {
            $($variant,)*
            /// `(extent K AXIS)`: an extent of the production's operand at a position from 1.
            Extent(usize, usize),
            /// `(combines OP)`: whether the loop around a `step` folds with this operator.
            Combines(Prim),
            /// A `(before PHASE)` that holds.
            Later,
            /// A figure of a scheduled loop.
            Loop(Figure),
        }

        const QUANTITIES: &[(&str, Quantity)] = &[$(($name, Quantity::$variant),)*];
    };
}

quantities! {
    Float "float",
    Bytes "bytes",
    Width "width",
    Lanes "lanes",
    Depth "depth",
    Trips "trips",
    Iterations "iterations",
    Elements "elements",
    Operands "operands",
    Affine "affine",
    Stride "stride",
    Lined "lined",
    Footprint "footprint",
    Arms "arms",
    Copies "copies",
    Ordered "ordered",
    OnIndex "on-index",
    Exact "exact",
    Threads "threads",
    Runs "runs",
    Cost "cost",
    Ragged "ragged",
    OuterStride "outer-stride",
    Tiled "tiled",
    Leader "leader",
}

#[derive(Clone, Debug)]
pub(crate) enum Expr {
    Number(f64),
    Read(Quantity),
    /// The latest `define` of a name, by position.
    Defined(usize),
    /// Folds from the left.
    Apply(Operation, Vec<Expr>),
    If(Box<[Expr; 3]>),
    /// `(before PHASE)`: whether that phase is still to come.
    Before(String),
    /// `(cache BYTES)`: the first level that holds so much, by the first [`CACHES`] definitions, or else the next.
    Cache(Box<Expr>),
}

const CACHES: usize = 3;

pub(crate) type Definitions = Vec<(String, Expr)>;

/// Whether no file may define this name. Saved files may use the quantities after `cost` as names of their own, so a
/// new one goes there.
pub(super) fn is_reserved(name: &str) -> bool {
    name == "cost"
        || QUANTITIES.iter().map(|(other, _)| *other).take_while(|&other| other != "cost").any(|other| other == name)
}

impl Expr {
    /// `in_total` says that `runs` and `cost` may be read, which are known only once a production is priced.
    pub fn parse(source: &Source, sexp: &Sexp, definitions: &Definitions, in_total: bool) -> Result<Expr> {
        let parse = |sexp: &Sexp| Expr::parse(source, sexp, definitions, in_total);
        if let Some(word) = sexp.atom() {
            return Expr::parse_word(source, sexp, word, definitions, in_total);
        }
        let position = |sexp: &Sexp| {
            sexp.atom().and_then(|word| word.parse().ok()).ok_or_else(|| sexp.expected(source, "a position"))
        };
        match sexp.call().ok_or_else(|| sexp.expected(source, "a cost expression"))? {
            ("if", [test, then, otherwise]) => Ok(Expr::If(Box::new([parse(test)?, parse(then)?, parse(otherwise)?]))),
            ("not", [test]) => Ok(Expr::If(Box::new([parse(test)?, Expr::Number(0.0), Expr::Number(1.0)]))),
            ("cache", [bytes]) => Ok(Expr::Cache(Box::new(parse(bytes)?))),
            ("extent", [operand, axis]) => Ok(Expr::Read(Quantity::Extent(position(operand)?, position(axis)?))),
            ("before", [phase]) => Ok(Expr::Before(phase.expect_atom(source, "the name of a phase")?.to_owned())),
            ("combines", [op]) => {
                let prim: Prim = op.atom().and_then(Prim::named).ok_or_else(|| op.expected(source, "an operator"))?;
                Ok(Expr::Read(Quantity::Combines(prim)))
            }
            (name, operands) => {
                const SPECIAL: [&str; 6] = ["before", "cache", "if", "not", "extent", "combines"];
                match OPERATIONS.iter().find(|(other, _)| *other == name) {
                    Some(&(_, operation)) if operands.len() > 1 => {
                        Ok(Expr::Apply(operation, operands.iter().map(parse).collect::<Result<_>>()?))
                    }
                    None if !SPECIAL.contains(&name) => {
                        let known = OPERATIONS.iter().map(|(name, _)| *name).chain(SPECIAL);
                        Err(source.error(sexp.head_span(), format!("unknown function `{name}`")).suggest(name, known))
                    }
                    _ => Err(source.error(sexp.span, format!("`{name}` does not take {} operands", operands.len()))),
                }
            }
        }
    }

    fn parse_word(source: &Source, sexp: &Sexp, word: &str, definitions: &Definitions, in_total: bool) -> Result<Expr> {
        if let Some(number) = word.parse::<f64>().ok().filter(|number| !number.is_nan()) {
            return Ok(Expr::Number(number));
        }
        if let Some(position) = definitions.iter().position(|(name, _)| name == word) {
            return Ok(Expr::Defined(position));
        }
        if let Some(&(_, figure)) = FIGURES.iter().find(|(name, _)| *name == word) {
            return Ok(Expr::Read(Quantity::Loop(figure)));
        }
        match QUANTITIES.iter().find(|(name, _)| *name == word) {
            Some((_, Quantity::Runs | Quantity::Cost)) if !in_total => {
                Err(source.error(sexp.span, format!("`{word}` can be read only in `total`")))
            }
            Some(&(_, quantity)) => Ok(Expr::Read(quantity)),
            None => {
                let known =
                    QUANTITIES.iter().map(|(name, _)| *name).chain(definitions.iter().map(|(name, _)| name.as_str()));
                Err(source.error(sexp.span, format!("unknown name `{word}`")).suggest(word, known))
            }
        }
    }

    /// How many nodes the expression has with its definitions written out, unless that is more than `limit`.
    pub fn size(&self, definitions: &Definitions, limit: usize) -> Option<usize> {
        let mut caches: &[(String, Expr)] = &[];
        let parts: &[Expr] = match self {
            Expr::Cache(bytes) => {
                caches = &definitions[..CACHES];
                std::slice::from_ref(bytes)
            }
            Expr::Number(_) | Expr::Read(_) | Expr::Before(_) => &[],
            Expr::Defined(position) => std::slice::from_ref(&definitions[*position].1),
            Expr::Apply(_, operands) => operands,
            Expr::If(parts) => &parts[..],
        };
        limit.checked_sub(1)?;
        let mut parts = parts.iter().chain(caches.iter().map(|(_, size)| size));
        parts.try_fold(1, |size, part| Some(size + part.size(definitions, limit.checked_sub(size)?)?))
    }

    /// Adds the definitions that the expression itself names.
    pub fn reads(&self, found: &mut Vec<usize>) {
        match self {
            Expr::Defined(position) => found.push(*position),
            Expr::Cache(bytes) => bytes.reads(found),
            Expr::Apply(_, parts) => parts.iter().for_each(|part| part.reads(found)),
            Expr::If(parts) => parts.iter().for_each(|part| part.reads(found)),
            _ => {}
        }
    }

    /// The expression with its definitions written out, and with what `known` tells worked out.
    pub fn specialized(&self, definitions: &Definitions, known: &dyn Fn(Quantity) -> Option<f64>) -> Expr {
        let inner = |part: &Expr| part.specialized(definitions, known);
        let simpler: Expr = match self {
            Expr::Read(quantity) => known(*quantity).map_or(self.clone(), Expr::Number),
            Expr::Defined(position) => inner(&definitions[*position].1),
            Expr::Apply(operation, parts) => Expr::Apply(*operation, parts.iter().map(inner).collect()),
            Expr::If(parts) => Expr::If(Box::new(parts.each_ref().map(inner))),
            _ => self.clone(),
        };
        match simpler {
            Expr::Apply(_, ref parts) if parts.iter().all(|it| matches!(it, Expr::Number(_))) => {
                Expr::Number(simpler.value(definitions, &[], &mut |_| 0.0))
            }
            Expr::If(parts) if let Expr::Number(test) = parts[0] => parts[if test != 0.0 { 1 } else { 2 }].clone(),
            _ => simpler,
        }
    }

    /// Whether the expression itself, without its definitions, asks if this phase is still to come.
    pub fn awaits(&self, phase: &str) -> bool {
        match self {
            Expr::Before(name) => name == phase,
            Expr::Cache(bytes) => bytes.awaits(phase),
            Expr::Apply(_, parts) => parts.iter().any(|part| part.awaits(phase)),
            Expr::If(parts) => parts.iter().any(|part| part.awaits(phase)),
            _ => false,
        }
    }

    pub fn value(&self, definitions: &Definitions, later: &[String], read: &mut dyn FnMut(Quantity) -> f64) -> f64 {
        match self {
            Expr::Number(number) => *number,
            Expr::Read(quantity) => read(*quantity),
            Expr::Before(phase) if later.contains(phase) => read(Quantity::Later),
            Expr::Before(_) => 0.0,
            Expr::Cache(bytes) => {
                let bytes: f64 = bytes.value(definitions, later, read);
                let mut sizes = definitions[..CACHES].iter().map(|(_, size)| size.value(definitions, later, read));
                (1 + sizes.position(|size| bytes <= size).unwrap_or(CACHES)) as f64
            }
            Expr::Defined(position) => definitions[*position].1.value(definitions, later, read),
            Expr::Apply(operation, operands) => operands
                .iter()
                .map(|operand| operand.value(definitions, later, read))
                .reduce(operation)
                .unwrap_or_default(),
            Expr::If(parts) => parts[if parts[0].value(definitions, later, read) != 0.0 { 1 } else { 2 }].value(
                definitions,
                later,
                read,
            ),
        }
    }
}
