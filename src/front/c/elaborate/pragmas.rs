//! Pragmas other than OpenMP's. gcc ignores all but a few, and of those most steer only diagnostics or code generation.

use lang_c::span::Span;

use super::super::annotations::{Pragma, clauses};
use super::Elaborator;
use super::attributes::visibility;
use crate::ir::boundary::Visibility;
use crate::source::Result;

/// Whether a pragma allows or forbids fusing a product with a sum, if it does either.
fn contraction(pragma: &Pragma) -> Option<bool> {
    let list = clauses(&pragma.text);
    let setting: &str = match list.iter().map(|clause| clause.name).collect::<Vec<&str>>()[..] {
        ["STDC", "FP_CONTRACT", setting] => setting,
        ["fp_contract"] => list[0].arguments,
        ["clang", "fp", ..] => list.iter().find(|clause| clause.name == "contract")?.arguments,
        _ => return None,
    };
    Some(!setting.trim().eq_ignore_ascii_case("off"))
}

impl<'a> Elaborator<'a> {
    /// Follows the pragmas that are in force in a function: those before it in the file's own scope, and its own.
    pub(super) fn function_pragmas(&mut self, name: &str, function: Span) -> Result<()> {
        let (mut options, mut saved): (Vec<&Pragma>, Vec<Vec<&Pragma>>) = (Vec::new(), Vec::new());
        let mut contracts: bool = true;
        for pragma in self.text.pragmas_around(Span::span(0, function.start)) {
            let list = clauses(&pragma.text);
            match list.iter().map(|clause| clause.name).collect::<Vec<&str>>()[..] {
                ["GCC", "optimize", ..] => options.push(pragma),
                ["GCC", "push_options"] => saved.push(options.clone()),
                ["GCC", "pop_options"] => options = saved.pop().unwrap_or(options),
                ["GCC", "reset_options"] => options.clear(),
                _ if self.file.is_in_function(self.text, pragma.offset) => {}
                ["STDC", "FLOAT_CONST_DECIMAL64", "ON"] => return Err(self.refuse_pragma(pragma, "")),
                _ => contracts = contraction(pragma).unwrap_or(contracts),
            }
        }
        for pragma in options {
            let list: &str = pragma.text.split_once("optimize").unwrap_or_default().1;
            self.optimize(list).map_err(|_| self.refuse_pragma(pragma, ""))?;
        }
        for pragma in
            self.text.pragmas_around(self.text.inside(function)).iter().filter(|own| own.offset > function.start)
        {
            contracts &= contraction(pragma) != Some(false);
            if pragma.text.split_whitespace().eq(["STDC", "FLOAT_CONST_DECIMAL64", "ON"]) {
                return Err(self.refuse_pragma(pragma, ""));
            }
        }
        // Fusing is only ever allowed, so it is right to forbid it in all of the entry.
        self.plain.is_unfused |= !contracts;
        if name == self.plain.name {
            let first = self.file.declarations(name).iter().map(|(declaration, _)| declaration.span.start);
            self.plain.linkage.visibility =
                first.chain([function.start]).find_map(|at| self.visibility_at(at)).unwrap_or_default();
        }
        self.symbol_pragmas(name)
    }

    /// What `#pragma GCC visibility` says at a position, if anything.
    fn visibility_at(&self, offset: usize) -> Option<Visibility> {
        let mut stack: Vec<Visibility> = Vec::new();
        for pragma in self.text.pragmas_around(Span::span(0, offset)) {
            let list = clauses(&pragma.text);
            match list.iter().map(|clause| clause.name).collect::<Vec<&str>>()[..] {
                ["GCC", "visibility", "push"] => stack.push(visibility(list[2].arguments).unwrap_or_default()),
                ["GCC", "visibility", "pop"] => drop(stack.pop()),
                _ => {}
            }
        }
        stack.pop()
    }

    /// Follows the pragmas that name a function or a global. They may stand anywhere.
    pub(super) fn symbol_pragmas(&mut self, name: &str) -> Result<()> {
        let is_entry: bool = name == self.plain.name;
        for pragma in self.text.pragmas.iter().filter(|pragma| pragma.text.contains(name)) {
            match clauses(&pragma.text).iter().map(|clause| clause.name).collect::<Vec<&str>>()[..] {
                ["weak", symbol] if symbol == name && is_entry => self.plain.linkage.is_weak = true,
                ["redefine_extname", symbol, label] if symbol == name && is_entry => {
                    self.relabel(label.to_owned()).map_err(|_| self.refuse_pragma(pragma, ""))?
                }
                ["redefine_extname", ..] if self.file.function(name).is_some() => {}
                ["weak" | "redefine_extname", symbol, ..] if symbol == name => {
                    return Err(self.refuse_pragma(pragma, ""));
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// `circumstance` follows the pragma's text in the message.
    pub(super) fn refuse_pragma(&self, pragma: &Pragma, circumstance: &str) -> crate::source::Error {
        self.refusal(self.text.locate_pragma(pragma), format!("`#pragma {}`{circumstance}", pragma.text))
    }
}
