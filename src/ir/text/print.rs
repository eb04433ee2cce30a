//! Prints a program in time and space that are linear in its dags.
//!
//! The text depends only on the terms that the outputs reach, not on the order in which they were added.

use rustc_hash::{FxHashMap, FxHashSet};

use super::VERSION;
use super::words::{literal, name};
use crate::ir::typing::Known;
use crate::ir::{Dag, Dim, Function, Id, Node, Op, Param, Program, Tensor, Type};
use crate::source::sexp::quoted;

/// A term with one user is written in place if it is no longer than this.
const INLINE_WIDTH: usize = 72;
const TABLE_ROW: usize = 8;

pub(crate) fn print(program: &Program) -> String {
    let mut called: FxHashSet<usize> = FxHashSet::default();
    for function in &program.functions {
        for id in function.dag.reachable(function.roots()) {
            if let Op::Call(callee, _) = function.dag[id].op {
                called.insert(callee as usize);
            }
        }
    }
    let mut taken: FxHashSet<String> = FxHashSet::default();
    let mut distinct = |function: &Function| {
        let mut word: String = function.name.clone();
        while !taken.insert(word.clone()) {
            word = format!("{word}.{}", taken.len());
        }
        name(&word)
    };
    let names: Vec<String> = program.functions.iter().map(&mut distinct).collect();
    let mut text: String = format!("(core {VERSION})\n");
    for (position, function) in program.functions.iter().enumerate() {
        text += &format!("(function {}", names[position]);
        for line in Printer::new(program, &names, function).statements(called.contains(&position)) {
            text += "\n  ";
            text += &line;
        }
        text += ")\n";
    }
    text
}

struct Printer<'a> {
    program: &'a Program,
    function_names: &'a [String],
    function: &'a Function,
    inputs: FxHashSet<&'a str>,
    /// What stands for each term that has been printed.
    texts: FxHashMap<Id, String>,
    /// How many names were made for other terms, and for indices.
    serials: [usize; 2],
}

impl<'a> Printer<'a> {
    fn new(program: &'a Program, function_names: &'a [String], function: &'a Function) -> Printer<'a> {
        let inputs: FxHashSet<&str> = function.params.iter().map(|param| param.name.as_str()).collect();
        Printer { program, function_names, function, inputs, texts: FxHashMap::default(), serials: [0; 2] }
    }

    /// `typed` outputs state their types, which lets the reader take recursive calls.
    fn statements(mut self, typed: bool) -> Vec<String> {
        let Function { params, outputs, dag, .. } = self.function;
        let mut lines: Vec<String> = params.iter().map(input).collect();
        if let Some(precondition) = &self.function.precondition {
            let mut printer: Printer = Printer::new(self.program, self.function_names, precondition);
            printer.assumptions(&mut lines);
            self.serials = printer.serials;
        }
        self.define(self.function.roots().collect(), &mut lines);
        for output in outputs {
            let ty: String = if typed { format!(" :type {}", dag.ty(output.term)) } else { String::new() };
            let into: String = output.into.map_or(String::new(), |at| format!(" :into {}", name(&params[at].name)));
            lines.push(format!("(output {} {}{ty}{into})", name(&output.name), self.text(output.term)));
        }
        lines
    }

    /// The statements of a precondition.
    fn assumptions(&mut self, lines: &mut Vec<String>) {
        let function: &Function = self.function;
        let operands =
            |root: Id| function.dag[root].args.iter().enumerate().filter(|(k, _)| *k != 1).map(|(_, &id)| id);
        self.define(function.roots().flat_map(operands).collect(), lines);
        for root in function.roots() {
            let mut words: Vec<String> = operands(root).map(|id| self.text(id).to_owned()).collect();
            words.insert(1, quoted(self.program.sites.text(function.dag[root].site)));
            lines.push(format!("(assume {})", words.join(" ")));
        }
    }

    /// Gives a text to every term that `roots` reach, with a `let` for those that are not written in place.
    fn define(&mut self, roots: Vec<Id>, lines: &mut Vec<String>) {
        let dag: &Dag = &self.function.dag;
        let (order, uses) = self.walk(roots);
        for id in order {
            let op: Op = dag[id].op;
            let mut text: String = self.form(&dag[id]);
            let inline: bool = match op {
                Op::Const(_) | Op::Param(..) | Op::Skip(_) => true,
                Op::Index(_) | Op::Table(..) => false,
                _ => uses[&id] == 1 && text.len() <= INLINE_WIDTH,
            };
            if !inline {
                let fresh: String = self.fresh_name(matches!(op, Op::Index(_)));
                lines.push(format!("(let {fresh} {text})"));
                text = fresh;
            }
            self.texts.insert(id, text);
        }
    }

    /// The terms to print, operands first, and how often each is used.
    fn walk(&self, roots: Vec<Id>) -> (Vec<Id>, FxHashMap<Id, usize>) {
        let mut order: Vec<Id> = Vec::new();
        let mut uses: FxHashMap<Id, usize> = FxHashMap::default();
        let mut pending: Vec<(Id, bool)> = roots.into_iter().rev().map(|root| (root, false)).collect();
        while let Some((id, expanded)) = pending.pop() {
            if expanded {
                order.push(id);
                continue;
            }
            let id: Id = self.bare(id);
            let count: &mut usize = uses.entry(id).or_default();
            *count += 1;
            if *count == 1 {
                pending.push((id, true));
                pending.extend(self.function.dag[id].args.iter().rev().map(|&arg| (arg, false)));
            }
        }
        (order, uses)
    }

    /// The term without a `Shaped` that only repeats what an input or a table states.
    fn bare(&self, id: Id) -> Id {
        let Function { dag, params, .. } = self.function;
        let Node { op: Op::Shaped, args, .. } = &dag[id] else { return id };
        let measures = |term: Id, (position, axis): (usize, usize)| {
            dag[term].op == Op::Extent(axis as u32)
                && matches!(dag[dag[term].args[0]].op, Op::Param(k, _) if k as usize == position)
        };
        let stated = |position: usize, axis: usize, term: Id| match &params[position].dims[axis] {
            Dim::Any => measures(term, (position, axis)),
            Dim::Fixed(extent) => dag.int(term) == Some(*extent),
            Dim::Named(size) => self.function.axis_named(size).is_some_and(|first| measures(term, first)),
        };
        let repeats: bool = args[1..].iter().enumerate().all(|(axis, &term)| match dag[args[0]].op {
            Op::Table(k, _) => dag.int(term) == Some(self.function.tables[k as usize].shape()[axis] as i64),
            Op::Param(k, _) => stated(k as usize, axis, term),
            _ => false,
        });
        if repeats { args[0] } else { id }
    }

    fn text(&self, id: Id) -> &str {
        &self.texts[&self.bare(id)]
    }

    fn fresh_name(&mut self, index: bool) -> String {
        let serial: &mut usize = &mut self.serials[usize::from(index)];
        loop {
            *serial += 1;
            let fresh: String = format!("{}{serial}", if index { "i" } else { "t" });
            if !self.inputs.contains(fresh.as_str()) {
                return fresh;
            }
        }
    }

    fn form(&self, node: &Node) -> String {
        let mut words: Vec<String> = node.args.iter().map(|&arg| self.text(arg).to_owned()).collect();
        if node.op == Op::If && matches!(self.function.dag[node.args[2]].op, Op::Skip(_)) {
            return format!("(when {} {})", words[0], words[1]);
        }
        let message: &str = self.program.sites.text(node.site);
        match node.op {
            Op::Const(value) => return literal(value),
            Op::Param(k, _) => return name(&self.function.params[k as usize].name),
            Op::Table(k, _) => return table(&self.function.tables[k as usize]),
            Op::Field(k) | Op::Extent(k) => words.insert(0, k.to_string()),
            Op::Print(format) => words.insert(1, quoted(format)),
            Op::Skip(Type::Writes(elem, rank)) => words = vec![elem.to_string(), rank.to_string()],
            Op::Reduce(prim) | Op::Fold(prim) | Op::Bucket(prim) => words.insert(0, prim.name().to_owned()),
            Op::Call(k, _) => words.insert(0, self.function_names[k as usize].clone()),
            Op::Carried(ty) => words.push(ty.to_string()),
            Op::Require => words.insert(2, quoted(message)),
            Op::Checked if !message.is_empty() => words.push(quoted(message)),
            _ => {}
        }
        words.insert(0, node.op.name().to_owned());
        format!("({})", words.join(" "))
    }
}

fn input(param: &Param) -> String {
    let dim = |dim: &Dim| match dim {
        Dim::Any => " _".to_owned(),
        Dim::Fixed(extent) => format!(" {extent}"),
        Dim::Named(size) => format!(" {}", name(size)),
    };
    match param.dims.iter().map(dim).collect::<String>().as_str() {
        "" => format!("(input {} {})", name(&param.name), param.elem),
        dims => format!("(input {} (array {}{dims}))", name(&param.name), param.elem),
    }
}

fn table(tensor: &Tensor) -> String {
    let extents: Vec<String> = tensor.shape().iter().map(usize::to_string).collect();
    let mut text: String = format!("(table {} ({})", tensor.elem(), extents.join(" "));
    for (at, value) in tensor.values().enumerate() {
        text += if tensor.len() > TABLE_ROW && at % TABLE_ROW == 0 { "\n    " } else { " " };
        text += literal(value).trim_end_matches(tensor.elem().name());
    }
    text + ")"
}
