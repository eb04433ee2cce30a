//! The C function for a program whose language has no C signature of its own. `docs/objects.md` describes it.

use std::collections::BTreeMap;

use super::names::Names;
use crate::ir::boundary::{Delivery, Export, Passed, Returns, Supply};
use crate::ir::typing::Known;
use crate::ir::{Dim, Function, Output, Param, Scalar};
use crate::schedule::loops::POINTER;
use crate::source::{Error, Result};

/// How C spells a type.
pub(crate) fn c_type(ty: Scalar) -> String {
    match ty {
        Scalar::Bool => "bool".to_owned(),
        Scalar::F32 => "float".to_owned(),
        Scalar::F64 => "double".to_owned(),
        _ => format!("{}int{}_t", if ty.is_signed() { "" } else { "u" }, ty.bits()),
    }
}

/// An output that does not overwrite an input, and the position of its first word among the results.
struct Fresh<'a> {
    output: &'a Output,
    elem: Scalar,
    rank: usize,
    word: usize,
}

struct Builder<'a> {
    export: Export,
    names: Names,
    /// The position and the name of the argument for each named extent.
    sizes: BTreeMap<&'a str, (usize, String)>,
}

/// A function that stores its results through pointers, and returns a status.
pub(crate) fn with_status(entry: &Function, symbol: String) -> Result<Export> {
    let mut builder: Builder = Builder::with_inputs(entry, symbol);
    fresh_outputs(entry)?.iter().for_each(|fresh| builder.output(fresh));
    Ok(builder.export)
}

/// A function that returns its scalar result, if it has one.
pub(crate) fn direct(entry: &Function, symbol: String) -> Result<Export> {
    let returns: Returns = match fresh_outputs(entry)?[..] {
        [] => Returns::Nothing,
        [Fresh { elem, rank: 0, word, .. }] => Returns::Word(word, elem, c_type(elem)),
        [Fresh { output, .. }] => return Err(refusal(&format!("`{}` is an array", output.name))),
        ref several => return Err(refusal(&format!("there are {} results", several.len()))),
    };
    Ok(Export { returns, ..Builder::with_inputs(entry, symbol).export })
}

fn refusal(cause: &str) -> Error {
    Error::input(format!("a C function can return only one scalar, but {cause}")).help("build without `--direct`")
}

fn fresh_outputs(entry: &Function) -> Result<Vec<Fresh<'_>>> {
    let (mut all, mut word): (Vec<Fresh>, usize) = (Vec::new(), 0);
    for output in &entry.outputs {
        let (elem, rank) =
            entry.dag.ty(output.term).tensor().ok_or_else(|| Error::internal("an output is no tensor"))?;
        if output.into.is_none() || rank == 0 {
            all.push(Fresh { output, elem, rank: rank.into(), word });
        }
        word += 1 + usize::from(rank);
    }
    Ok(all)
}

impl<'a> Builder<'a> {
    fn with_inputs(entry: &'a Function, symbol: String) -> Builder<'a> {
        let (params, words, extents, deliveries, remarks, linkage) = Default::default();
        let export: Export =
            Export { symbol, params, words, extents, deliveries, returns: Returns::Status, remarks, linkage };
        let mut builder: Builder = Builder { export, names: Names::default(), sizes: BTreeMap::new() };
        // The inputs have the first claim to their names.
        let names: Vec<String> = entry.params.iter().map(|param| builder.names.fresh(&param.name)).collect();
        for (position, (param, name)) in entry.params.iter().zip(&names).enumerate() {
            builder.input(param, name, entry.outputs.iter().any(|output| output.into == Some(position)));
        }
        builder
    }

    /// Adds a parameter, and gives its position.
    fn pass(&mut self, ty: Scalar, declaration: String) -> usize {
        self.export.params.push(Passed { declaration, ty, rows: None });
        self.export.params.len() - 1
    }

    fn input(&mut self, param: &'a Param, name: &str, is_written: bool) {
        let elem: String = c_type(param.elem);
        let position: usize = match param.dims.is_empty() {
            true => self.pass(param.elem, format!("{elem} {name}")),
            false => self.pass(POINTER, format!("{}{elem} *{name}", if is_written { "" } else { "const " })),
        };
        self.export.words.push(Supply::Argument(position));
        let mut shape: String = String::new();
        for (axis, dim) in param.dims.iter().enumerate() {
            let (supply, shown): (Supply, String) = self.extent(dim, &format!("{name}_extent{axis}"));
            self.export.words.push(supply);
            shape += &format!("[{shown}]");
        }
        if !shape.is_empty() {
            let usage: &str = if is_written { "updated in place; it must overlap no other array" } else { "read" };
            self.export.remarks.push(format!("{name}{shape} is {usage}."));
        }
    }

    /// Where an extent comes from, and how the header refers to it.
    fn extent(&mut self, dim: &'a Dim, unnamed: &str) -> (Supply, String) {
        let size: Option<&str> = match dim {
            Dim::Fixed(extent) => return (Supply::Constant(*extent), extent.to_string()),
            Dim::Named(size) => Some(size),
            Dim::Any => None,
        };
        let (position, name) = size.and_then(|size| self.sizes.get(size).cloned()).unwrap_or_else(|| {
            let name: String = self.names.fresh(size.unwrap_or(unnamed));
            let position: usize = self.pass(Scalar::I64, format!("int64_t {name}"));
            self.export.extents.push(position);
            self.sizes.extend(size.map(|size| (size, (position, name.clone()))));
            (position, name)
        });
        (Supply::Argument(position), name)
    }

    fn output(&mut self, &Fresh { output, elem, rank, word }: &Fresh) {
        let (name, is_block): (String, bool) = (self.names.fresh(&output.name), rank > 0);
        let argument: usize =
            self.pass(POINTER, format!("{} {}{name}", c_type(elem), if is_block { "**" } else { "*" }));
        let ty: Scalar = if is_block { POINTER } else { elem };
        self.export.deliveries.push(Delivery { word, argument, index: 0, ty, is_block });
        if is_block {
            let shape: String = self.names.fresh(&format!("{name}_shape"));
            let argument: usize = self.pass(POINTER, format!("int64_t {shape}[{rank}]"));
            let extent =
                |index: usize| Delivery { word: word + 1 + index, argument, index, ty: Scalar::I64, is_block: false };
            self.export.deliveries.extend((0..rank).map(extent));
            self.export.remarks.push(format!("*{name} becomes a new array, whose extents go to {shape}."));
        }
    }
}
