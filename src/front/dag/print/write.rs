//! Writes dags as text. Each expression is written once, and named if it is shared or long.

use rustc_hash::FxHashSet;

use super::expr::{Expr, Exprs, Kind, Ref};
use super::roots::Root;
use crate::front::dag::ARITHMETIC;
use crate::ir::{Const, Function, Prim};

/// An expression with one user is written in place if it is no longer than this.
const INLINE_WIDTH: usize = 72;

pub(super) fn write(function: &Function, exprs: &Exprs, roots: &[&Root]) -> String {
    let mut uses: Vec<usize> = vec![0; exprs.all.len()];
    roots.iter().flat_map(|root| &root.operands).for_each(|&operand| uses[operand] += 1);
    for (at, expr) in exprs.all.iter().enumerate().rev() {
        if uses[at] > 0 {
            expr.args.iter().for_each(|&arg| uses[arg] += 1);
        }
    }
    let inputs: FxHashSet<String> = function.params.iter().map(|param| param.name.to_lowercase()).collect();
    let texts: Vec<Option<String>> = vec![None; exprs.all.len()];
    let mut writer: Writer = Writer { function, exprs, uses, inputs, texts, serials: [0; 2], output: String::new() };
    for root in roots {
        root.operands.iter().for_each(|&operand| writer.define(operand));
        let operands: String = writer.list(&root.operands);
        writer.output += &if root.address().is_some() { format!("Store({operands})\n") } else { operands + "\n" };
    }
    writer.output
}

struct Writer<'a> {
    function: &'a Function,
    exprs: &'a Exprs,
    uses: Vec<usize>,
    /// In lower case.
    inputs: FxHashSet<String>,
    /// What stands for each expression that has been written.
    texts: Vec<Option<String>>,
    /// How many names were made for other expressions, and for generators.
    serials: [usize; 2],
    output: String,
}

impl Writer<'_> {
    /// Sets the names that `expr` needs and that no earlier dag has set.
    fn define(&mut self, expr: Ref) {
        let mut pending: Vec<(Ref, bool)> = vec![(expr, false)];
        while let Some((expr, expanded)) = pending.pop() {
            if expanded {
                self.texts[expr] = Some(self.text(expr));
            } else if self.texts[expr].is_none() {
                pending.push((expr, true));
                pending.extend(self.exprs.all[expr].args.iter().rev().map(|&arg| (arg, false)));
            }
        }
    }

    fn list(&self, exprs: &[Ref]) -> String {
        exprs.iter().filter_map(|&expr| self.texts[expr].as_deref()).collect::<Vec<&str>>().join(",")
    }

    fn text(&mut self, expr: Ref) -> String {
        let Expr { kind, args, .. } = &self.exprs.all[expr];
        let operands: String = self.list(args);
        let text: String = match *kind {
            Kind::Number(value) => return number(value),
            Kind::Input(position) => return self.function.params[position as usize].name.clone(),
            Kind::Prim(prim) => format!("{}({operands})", operator(prim)),
            Kind::Load(_) => format!("Load({operands})"),
            Kind::Iota(_) => format!("Iota({operands})"),
            Kind::Reduce(prim) => format!("Reduce({},{operands})", operator(prim)),
        };
        let generates: bool = matches!(kind, Kind::Iota(_));
        if self.uses[expr] == 1 && text.len() <= INLINE_WIDTH && !generates {
            return text;
        }
        let name: String = self.fresh_name(generates);
        self.output += &format!("{name}={text}\n");
        name
    }

    fn fresh_name(&mut self, generator: bool) -> String {
        let serial: &mut usize = &mut self.serials[usize::from(generator)];
        loop {
            *serial += 1;
            let name: String = format!("{}{serial}", if generator { "I" } else { "T" });
            if !self.inputs.contains(&name.to_lowercase()) {
                return name;
            }
        }
    }
}

fn operator(prim: Prim) -> &'static str {
    ARITHMETIC.iter().find(|(_, other)| *other == prim).expect("the notation has this operator").0
}

fn number(value: Const) -> String {
    let text: String = value.to_string();
    text.strip_suffix(".0").filter(|&whole| whole != "-0").unwrap_or(&text).to_owned()
}
