//! From text to syntax trees: tokens, the preprocessor, the parser and liveness.

pub(super) mod ast;
mod expression;
mod item;
mod literal;
mod live;
mod parser;
mod preprocess;
mod statement;
mod token;
mod withloop;

use crate::ir::Scalar;
use crate::source::{Result, Source};
use ast::{Pattern, Unit};
use parser::Parser;
use token::Token;

/// The names of the element types. The first name of a type is the one that messages use.
const SCALARS: [(&str, Scalar); 13] = [
    ("int", Scalar::I32),
    ("double", Scalar::F64),
    ("float", Scalar::F32),
    ("bool", Scalar::Bool),
    ("long", Scalar::I64),
    ("byte", Scalar::I8),
    ("short", Scalar::I16),
    ("ubyte", Scalar::U8),
    ("ushort", Scalar::U16),
    ("uint", Scalar::U32),
    ("ulong", Scalar::U64),
    ("longlong", Scalar::I64),
    ("ulonglong", Scalar::U64),
];

pub(super) fn scalar_name(ty: Scalar) -> &'static str {
    SCALARS.iter().find(|(_, other)| *other == ty).map_or(ty.name(), |(name, _)| name)
}

fn scalar_named(name: &str) -> Option<Scalar> {
    SCALARS.iter().find(|(other, _)| *other == name).map(|&(_, ty)| ty)
}

/// Reads a whole file.
pub(super) fn parse(source: &Source) -> Result<Unit> {
    let tokens: Vec<Token> = preprocess::run(source)?;
    Parser::new(source, &tokens).unit()
}

/// Reads a text that holds one type.
pub(super) fn parse_pattern(source: &Source) -> Result<Pattern> {
    let tokens: Vec<Token> = token::scan(source)?;
    let mut parser: Parser = Parser::new(source, &tokens);
    let pattern: Pattern = parser.pattern()?;
    parser.end()?;
    Ok(pattern)
}
