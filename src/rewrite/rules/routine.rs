//! The `routine` form: a C function, its meaning as a core term, and how it is called.

use std::path::{Path, PathBuf};

use crate::ir::typing::Known;
use crate::ir::{self, Argument, Extent, Function, Instance, Math, Op, Routine, Scalar};
use crate::source::sexp::Sexp;
use crate::source::{Location, Result, Source, one_of};

const CLAUSES: [&str; 11] =
    ["input", "let", "output", "library", "cost", "symbol", "call", "family", "math", "accumulates", "nonzero"];

pub(super) fn read(source: &Source, form: &Sexp, items: &[Sexp], earlier: &[&'static Routine]) -> Result<Routine> {
    let (name, clauses) = items.split_first().ok_or_else(|| form.expected(source, "the routine's name"))?;
    let word: &str = name.expect_atom(source, "the routine's name")?;
    if Op::plain().chain(earlier.iter().copied().map(Op::Routine)).any(|op| op.name() == word) {
        return Err(source.error(name.span, format!("there is already an operator named `{word}`")));
    }
    for clause in clauses {
        let (head, _) = clause.call().ok_or_else(|| clause.expected(source, &one_of(CLAUSES)))?;
        if !CLAUSES.contains(&head) {
            return Err(clause.expected(source, &one_of(CLAUSES)).suggest(head, CLAUSES));
        }
    }
    let headed = |heads: &'static [&str]| {
        clauses.iter().filter(|clause| clause.call().is_some_and(|(head, _)| heads.contains(&head)))
    };
    let operands =
        |head: &'static [&str]| headed(head).flat_map(|clause| clause.call().map_or(&[][..], |(_, rest)| rest));
    let statements: Vec<&Sexp> = headed(&["input", "let", "output"]).collect();
    let instances: Vec<Instance> =
        headed(&["symbol"]).map(|clause| instance(source, word, clause, &statements)).collect::<Result<_>>()?;
    let Some(Instance { meaning, .. }) = instances.first() else {
        return Err(source.error(name.span, "a routine needs a `(symbol TYPE NAME)`"));
    };
    let result: Vec<(usize, usize)> = result_shape(meaning)
        .ok_or_else(|| source.error(name.span, "a routine needs one output, whose extents are those of its inputs"))?;
    let reader: Reader = Reader { source, meaning };
    let accumulates: Option<usize> =
        operands(&["accumulates"]).next().map(|array| reader.operand(array, result.len())).transpose()?;
    Ok(Routine {
        name: word.to_owned(),
        family: operands(&["family"])
            .next()
            .map_or(Ok(word), |family| family.expect_atom(source, "a name"))?
            .to_owned(),
        accumulates: accumulates.filter(|_| !result.is_empty()),
        nonzero: operands(&["nonzero"]).map(|scalar| reader.operand(scalar, 0)).collect::<Result<_>>()?,
        arguments: operands(&["call"]).map(|argument| reader.argument(argument)).collect::<Result<_>>()?,
        math: operands(&["math"]).next().map_or(Ok(Math::Exact), |mode| super::read_math(source, mode))?,
        library: operands(&["library"]).next().map(|name| library(source, name)).transpose()?,
        price: operands(&["cost"]).next().map(|price| (source.clone(), price.clone())),
        result,
        instances,
    })
}

/// A file beside the rule file, or else a name for the system's loader.
fn library(source: &Source, name: &Sexp) -> Result<(PathBuf, Location)> {
    let word: &str =
        name.text().or(name.atom()).ok_or_else(|| name.expected(source, "the path of a shared library"))?;
    let beside: PathBuf = Path::new(source.name()).parent().unwrap_or(Path::new("")).join(word);
    let path: PathBuf = match word.contains('/') || beside.exists() {
        true => std::path::absolute(&beside).unwrap_or(beside),
        false => word.into(),
    };
    Ok((path, source.at(name.span)))
}

fn instance(source: &Source, name: &str, clause: &Sexp, statements: &[&Sexp]) -> Result<Instance> {
    let Some((_, [ty, symbol])) = clause.call() else { return Err(clause.expected(source, "`(symbol TYPE NAME)`")) };
    let elem: Scalar =
        ty.atom().and_then(Scalar::named).ok_or_else(|| ty.expected(source, "an element type, such as `f64`"))?;
    let symbol: String = symbol.expect_atom(source, "the name of a C function")?.to_owned();
    Ok(Instance { symbol, meaning: ir::text::read_function(source, name, statements, elem)? })
}

/// The input and the axis behind each extent of the one output.
fn result_shape(meaning: &Function) -> Option<Vec<(usize, usize)>> {
    let [output] = &meaning.outputs[..] else { return None };
    let origin = |extent: Extent| {
        let Extent::Term(term) = extent else { return None };
        match (meaning.dag[term].op, meaning.dag[*meaning.dag[term].args.first()?].op) {
            (Op::Extent(axis), Op::Param(position, _)) => Some((position as usize, axis as usize)),
            _ => None,
        }
    };
    meaning.dag.shape(output.term)?.into_iter().map(origin).collect()
}

struct Reader<'a> {
    source: &'a Source,
    meaning: &'a Function,
}

impl Reader<'_> {
    /// The names and ranks of the inputs, and then of the output.
    fn operands(&self) -> impl Iterator<Item = (&str, usize)> {
        let inputs = self.meaning.params.iter().map(|param| (param.name.as_str(), param.dims.len()));
        inputs.chain(
            self.meaning.outputs.iter().map(|output| (output.name.as_str(), self.meaning.dag.ty(output.term).rank())),
        )
    }

    fn operand(&self, name: &Sexp, rank: usize) -> Result<usize> {
        let wanted: &str = ["the name of a scalar input", "the name of a vector", "the name of a matrix"]
            .get(rank)
            .unwrap_or(&"an array");
        let word: &str = name.expect_atom(self.source, wanted)?;
        let position = self.operands().position(|operand| operand == (word, rank));
        position.filter(|&position| rank > 0 || position < self.meaning.params.len()).ok_or_else(|| {
            name.expected(self.source, wanted)
                .suggest(word, self.operands().map(|(name, _)| name).filter(|&name| name != word))
        })
    }

    fn argument(&self, sexp: &Sexp) -> Result<Argument> {
        const WANTED: &str = "a number, an input, an extent, the output, or `(stride X)`, `(leading X)`, `(order X)` or `(transposed X)`";
        if let Some(word) = sexp.atom() {
            let operand = || {
                self.operands()
                    .find(|(name, _)| *name == word)
                    .map(|(_, rank)| self.operand(sexp, rank).map(Argument::Operand))
            };
            let extent = || self.meaning.axis_named(word).map(|(position, axis)| Ok(Argument::Extent(position, axis)));
            let number =
                || word.parse().ok().map(Argument::Int).or_else(|| word.parse().ok().map(Argument::Real)).map(Ok);
            return operand()
                .or_else(extent)
                .or_else(number)
                .unwrap_or_else(|| Err(sexp.expected(self.source, WANTED)));
        }
        match sexp.call() {
            Some(("stride", [array])) => self.operand(array, 1).map(Argument::Stride),
            Some(("leading", [array])) => self.operand(array, 2).map(Argument::Leading),
            Some(("order", [array])) => self.operand(array, 2).map(Argument::Order),
            Some(("transposed", [array])) => self.operand(array, 2).map(Argument::Transposed),
            _ => Err(sexp.expected(self.source, WANTED)),
        }
    }
}
