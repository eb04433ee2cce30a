//! How constants and names are spelled.

use crate::ir::{Const, Scalar};
use crate::source::sexp::{self, Sexp};
use crate::source::{Result, Source};

/// A constant, with its type as a suffix unless that is `bool`, `i64` or `f64`.
pub(crate) fn literal(value: Const) -> String {
    let negative_nan: bool = value.as_f64().is_nan() && value.bits >> (value.ty.bits() - 1) == 1;
    let sign: &str = if negative_nan { "-" } else { "" };
    match value.ty {
        Scalar::Bool | Scalar::I64 | Scalar::F64 => format!("{sign}{value}"),
        ty => format!("{sign}{value}{ty}"),
    }
}

/// Whether `word` is meant as a constant, well formed or not.
pub(super) fn is_literal(word: &str) -> bool {
    let bare: &str = word.strip_prefix(['-', '+']).unwrap_or(word);
    bare.strip_prefix('.').unwrap_or(bare).starts_with(|c: char| c.is_ascii_digit())
        || matches!(split_suffix(bare).0, "inf" | "nan")
        || matches!(word, "true" | "false")
}

fn split_suffix(word: &str) -> (&str, Option<Scalar>) {
    Scalar::ALL.into_iter().find_map(|ty| Some((word.strip_suffix(ty.name())?, Some(ty)))).unwrap_or((word, None))
}

/// The constant that `word` spells. Without a suffix it has the type `implied`, or else the one that its look tells.
pub(super) fn parse_literal(word: &str, implied: Option<Scalar>) -> Option<Const> {
    let (digits, suffix) = split_suffix(word);
    let by_look: Scalar = match digits {
        "true" | "false" => Scalar::Bool,
        _ if digits.contains(['.', 'e', 'E', 'n']) => Scalar::F64,
        _ => Scalar::I64,
    };
    Const::parse(digits, suffix.or(implied).unwrap_or(by_look))
}

/// A name, in quotes if it would read as something else.
pub(super) fn name(text: &str) -> String {
    let plain: bool = !matches!(text, "" | "_") && !text.starts_with(':') && !text.contains(sexp::ends_atom);
    if plain && !is_literal(text) { text.to_owned() } else { sexp::quoted(text) }
}

pub(super) fn read_name<'a>(source: &Source, form: &'a Sexp) -> Result<&'a str> {
    form.text().or(form.atom().filter(|word| !is_literal(word))).ok_or_else(|| form.expected(source, "a name"))
}
