//! The C function for a program that was written in C: the same symbol and signature.

use super::names::Names;
use crate::ir::boundary::{Export, Linkage, Passed, Returns, Rows, Supply};
use crate::ir::plain::{Array, Expr, Input, Origin, Plain};
use crate::schedule::loops::POINTER;

/// It goes with the loops for `Caller::Pointers`.
pub(crate) fn drop_in(origin: &Origin, symbol: String) -> Export {
    let (plain, mut names, mut remarks): (&Plain, Names, Vec<String>) = (&origin.plain, Names::default(), Vec::new());
    let mut pass = |input: usize| match plain.inputs[input] {
        Input::Variable(at) => {
            let declaration: String = format!("{} {}", plain.spellings[input], names.fresh(&plain.variables[at].name));
            Passed { declaration, ty: plain.variables[at].ty, rows: None }
        }
        Input::Array(at) => {
            let Array { name, extents, is_const, is_restrict, .. } = &plain.arrays[at];
            let (name, elem) =
                (names.fresh(name), format!("{}{}", if *is_const { "const " } else { "" }, plain.spellings[input]));
            let pointer: String = format!("*{}{name}", if *is_restrict { "__restrict " } else { "" });
            let row = |extent: &Option<Expr>| Some(format!("[{}]", extent.as_ref()?.constant()?));
            let mut rows: Option<Rows> = None;
            let declaration: String = match extents[1..].iter().map(row).collect::<Option<String>>() {
                Some(rows) if rows.is_empty() => format!("{elem} {pointer}"),
                Some(rows) => format!("{elem} ({pointer}){rows}"),
                // C++ has no rows of a variable length, and this takes them as well as a flat array.
                None => {
                    remarks.push(format!(
                        "{name} is an array of {} with {} axes.",
                        plain.spellings[input],
                        extents.len()
                    ));
                    // A variable length is compatible with any constant one.
                    let any_row = |extent: &Option<Expr>| row(extent).unwrap_or_else(|| "[1]".to_owned());
                    let (lengths, qualifier): (String, &str) =
                        (extents[1..].iter().map(any_row).collect(), if *is_const { "const " } else { "" });
                    rows = Some(Rows { name, members: format!("{qualifier}void *flat; {elem} (*rows){lengths};") });
                    format!("{qualifier}void {pointer}")
                }
            };
            Passed { declaration, ty: POINTER, rows }
        }
    };
    let params: Vec<Passed> = origin.open().map(&mut pass).collect();
    let returns: Returns = match plain.result {
        Some(result) => Returns::Word(0, plain.variables[result].ty, plain.spellings[plain.inputs.len()].to_owned()),
        None => Returns::Nothing,
    };
    let words: Vec<Supply> = (0..params.len()).map(Supply::Argument).collect();
    // A function that is given another name is another function.
    let linkage: Linkage = if symbol == plain.name { plain.linkage.clone() } else { Linkage::default() };
    Export { symbol, params, words, extents: Vec::new(), deliveries: Vec::new(), returns, remarks, linkage }
}
