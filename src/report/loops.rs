//! `--emit loops`: the loop program, with each value that has one use written where it is used.

use std::fmt::Write;

use crate::ir::{Fault, Function, Prim, Program, Scalar};
use crate::schedule::loops::{Address, Block, Expr, Loop, LoopProgram, Procedure, Stmt, Var};

/// The longest text that is written in place of a name.
const INLINE_LIMIT: usize = 90;
/// The deepest indentation, which keeps the text linear in the program.
const INDENT_LIMIT: usize = 24;

/// How tightly a text binds: sums, products, and all that needs no parentheses.
const SUM: u8 = 1;
const PRODUCT: u8 = 2;
const ATOM: u8 = 3;

struct Printer<'a> {
    program: &'a LoopProgram,
    procedure: &'a Procedure,
    uses: Vec<u32>,
    texts: Vec<(String, u8)>,
    out: String,
    indent: usize,
    loops: usize,
    names: usize,
}

pub(crate) fn loops(core: &Program, program: &LoopProgram) -> String {
    print(core, program, false)
}

/// The same for an object. A C function's arrays come to that as bare pointers.
pub(crate) fn object_loops(core: &Program, program: &LoopProgram) -> String {
    print(core, program, core.entry().origin.is_some())
}

fn print(core: &Program, program: &LoopProgram, has_bare_pointers: bool) -> String {
    let one = |(position, procedure): (usize, &Procedure)| {
        let count: usize = procedure.types.len();
        let texts: Vec<(String, u8)> = vec![(String::new(), ATOM); count];
        let printer: Printer = Printer {
            program,
            procedure,
            uses: vec![0; count],
            texts,
            out: String::new(),
            indent: 0,
            loops: 0,
            names: 0,
        };
        match core.functions.get(position) {
            Some(function) => printer.function(function, has_bare_pointers),
            None => printer.part(),
        }
    };
    program.procedures.iter().enumerate().map(one).collect::<Vec<String>>().join("\n")
}

impl Printer<'_> {
    fn function(mut self, function: &Function, has_bare_pointers: bool) -> String {
        self.count(&self.procedure.body);
        let mut vars = self.procedure.params.iter();
        let mut params: Vec<String> = Vec::new();
        for param in &function.params {
            let rank: usize = if has_bare_pointers { 0 } else { param.dims.len() };
            let extents: Vec<String> = (0..rank).map(|axis| format!("{}.{axis}", param.name)).collect();
            for (name, var) in std::iter::once(&param.name).chain(&extents).zip(&mut vars) {
                self.texts[var.0 as usize].0 = name.clone();
            }
            let shape: String = if param.dims.is_empty() { String::new() } else { format!("[{}]", extents.join(", ")) };
            params.push(format!("{}: {}{shape}", param.name, param.elem));
        }
        self.line(format!("function {}({})", function.name, params.join(", ")));
        self.block(&self.procedure.body, |results| format!("return {results}"));
        self.out
    }

    /// A procedure that is forked.
    fn part(mut self) -> String {
        self.count(&self.procedure.body);
        for (var, name) in self.procedure.params.iter().zip(["part", "frame"]) {
            self.texts[var.0 as usize].0 = name.to_owned();
        }
        self.line(format!("function {}(part, frame)", self.procedure.name));
        self.block(&self.procedure.body, |results| results);
        self.out
    }

    /// Counts uses. What a failed check would show is left out of the text, and so is what only it needs.
    fn count(&mut self, block: &Block) {
        block.yields.iter().for_each(|var| self.uses[var.0 as usize] += 1);
        for stmt in block.stmts.iter().rev() {
            stmt.blocks().into_iter().rev().for_each(|inner| self.count(inner));
            match stmt {
                Stmt::Let(var, _) if self.uses[var.0 as usize] == 0 => {}
                Stmt::Check { holds, .. } => self.uses[holds.0 as usize] += 1,
                _ => stmt.operands().iter().for_each(|var| self.uses[var.0 as usize] += 1),
            }
        }
    }

    fn line(&mut self, text: String) {
        let _ = writeln!(self.out, "{}{text}", "  ".repeat(self.indent.min(INDENT_LIMIT)));
    }

    fn text(&self, var: Var) -> &str {
        &self.texts[var.0 as usize].0
    }

    fn operand(&self, var: Var, binding: u8) -> String {
        if self.texts[var.0 as usize].1 < binding { format!("({})", self.text(var)) } else { self.text(var).to_owned() }
    }

    fn list(&self, vars: &[Var]) -> String {
        vars.iter().map(|&var| self.text(var)).collect::<Vec<&str>>().join(", ")
    }

    fn name(&mut self, vars: &[Var], prefix: &str) -> String {
        for var in vars {
            self.names += 1;
            self.texts[var.0 as usize] = (format!("{prefix}{}", self.names), ATOM);
        }
        self.list(vars)
    }

    fn position(&self, address: &Address) -> String {
        match (address.index, address.offset) {
            (None, offset) => offset.to_string(),
            (Some(index), 0) => self.text(index).to_owned(),
            (Some(index), offset) => {
                format!("{} {} {}", self.operand(index, SUM), if offset < 0 { '-' } else { '+' }, offset.abs())
            }
        }
    }

    fn element(&self, address: &Address) -> String {
        format!("{}[{}]", self.operand(address.base, ATOM), self.position(address))
    }

    fn expr(&self, expr: &Expr, ty: Scalar) -> (String, u8) {
        match expr {
            Expr::Const(value) => (value.to_string(), ATOM),
            Expr::Table(position) => (format!("table{position}"), ATOM),
            Expr::Convert(var) => (format!("{ty}({})", self.text(*var)), ATOM),
            Expr::Select { cond, a, b, .. } => {
                (format!("{} ? {} : {}", self.operand(*cond, SUM), self.operand(*a, SUM), self.operand(*b, SUM)), 0)
            }
            Expr::Pointer(Address { base, index: None, offset: 0 }, _) => self.texts[base.0 as usize].clone(),
            Expr::Pointer(address, _) => (format!("&{}", self.element(address)), PRODUCT),
            Expr::Prim(prim, args) => {
                let binding: u8 = match prim {
                    Prim::Add | Prim::Sub => SUM,
                    Prim::Mul | Prim::Div | Prim::Rem => PRODUCT,
                    _ if prim.compares()
                        || matches!(prim, Prim::And | Prim::Or | Prim::Xor | Prim::Shl | Prim::Shr) =>
                    {
                        0
                    }
                    _ => return (format!("{}({})", prim.name(), self.list(args)), ATOM),
                };
                (
                    format!(
                        "{} {} {}",
                        self.operand(args[0], binding.max(SUM)),
                        prim.name(),
                        self.operand(args[1], binding + 1)
                    ),
                    binding,
                )
            }
        }
    }

    /// Prints a block one level in, and then what `last` makes of the values that it yields.
    fn block(&mut self, block: &Block, last: impl FnOnce(String) -> String) {
        self.indent += 1;
        // A value is written in place only up to the next statement that acts, so that the order of events shows.
        let mut local: Vec<bool> = vec![false; block.stmts.len()];
        let mut used: rustc_hash::FxHashSet<Var> = block.yields.iter().copied().collect();
        for (at, stmt) in block.stmts.iter().enumerate().rev() {
            match stmt {
                Stmt::Let(var, _) | Stmt::Load(var, _) => local[at] = used.contains(var),
                _ => used.clear(),
            }
            used.extend(stmt.operands());
        }
        block.stmts.iter().zip(local).for_each(|(stmt, is_local)| self.stmt(stmt, is_local));
        if !block.yields.is_empty() {
            self.line(last(self.list(&block.yields)));
        }
        self.indent -= 1;
    }

    fn define(&mut self, var: Var, text: (String, u8), is_local: bool, is_plain: bool) {
        let uses: u32 = self.uses[var.0 as usize];
        if is_plain || uses == 0 || (uses == 1 && is_local && text.0.len() <= INLINE_LIMIT) {
            self.texts[var.0 as usize] = if uses == 0 && !is_plain { Default::default() } else { text };
        } else {
            let name: String = self.name(&[var], if text.0.starts_with('&') { "p" } else { "t" });
            self.line(format!("{name} = {}", text.0));
        }
    }

    fn assigned(&mut self, results: &[Var]) -> String {
        if results.is_empty() { String::new() } else { self.name(results, "t") + " = " }
    }

    fn stmt(&mut self, stmt: &Stmt, is_local: bool) {
        let line: String = match stmt {
            Stmt::Let(var, expr) => {
                let is_plain: bool = matches!(
                    expr,
                    Expr::Const(_) | Expr::Table(_) | Expr::Pointer(Address { index: None, offset: 0, .. }, _)
                );
                return self.define(*var, self.expr(expr, self.procedure.types[var.0 as usize]), is_local, is_plain);
            }
            Stmt::Load(var, address) => return self.define(*var, (self.element(address), ATOM), is_local, false),
            Stmt::Store(address, value) => format!("{} = {}", self.element(address), self.text(*value)),
            Stmt::Alloc { pointer, elem, count, .. } => {
                format!("{} = allocate {elem}[{}]", self.name(&[*pointer], "a"), self.text(*count))
            }
            Stmt::Free(pointer) => format!("free {}", self.text(*pointer)),
            Stmt::Slot(slot, words) => format!("{} = {words} words on the stack", self.name(&[*slot], "cell")),
            Stmt::Check { holds, fault, .. } => format!("check {}  # {}", self.text(*holds), cause(*fault)),
            Stmt::Call { procedure, args, results, .. } => {
                format!(
                    "{}{}({})",
                    self.assigned(results),
                    self.program.procedures[*procedure as usize].name,
                    self.list(args)
                )
            }
            Stmt::Fork { procedure, parts, frame } => {
                let name: &str = &self.program.procedures[*procedure as usize].name;
                format!("fork {name}(0 .. {parts}, {})", self.text(*frame))
            }
            Stmt::Foreign(call) => {
                format!("{}{}({})", self.assigned(call.result.as_slice()), call.symbol, self.list(&call.args))
            }
            Stmt::Loop(repeated) => return self.repeat(repeated),
            Stmt::If(branch) => {
                let results: String = self.assigned(&branch.results);
                self.line(format!("if {}", self.text(branch.cond)));
                self.block(&branch.then, |values| format!("{results}{values}"));
                if !branch.otherwise.stmts.is_empty() || !branch.results.is_empty() {
                    self.line("else".to_owned());
                    self.block(&branch.otherwise, |values| format!("{results}{values}"));
                }
                return;
            }
        };
        self.line(line);
    }

    fn repeat(&mut self, repeated: &Loop) {
        let vars: Vec<Var> = repeated.carried.iter().map(|carried| carried.var).collect();
        let state: String = self.name(&vars, "s");
        for carried in &repeated.carried {
            self.line(format!("{} = {}", self.text(carried.var), self.text(carried.init)));
            self.texts[carried.result.0 as usize] = self.texts[carried.var.0 as usize].clone();
        }
        let index: String =
            ["i", "j", "k", "l"].get(self.loops).map_or_else(|| format!("i{}", self.loops), |&name| name.to_owned());
        let step: String = if repeated.step == 1 { String::new() } else { format!(" step {}", repeated.step) };
        let vector: String = repeated.vector.map_or(String::new(), |vector| format!("  # vector x {}", vector.unroll));
        let vector: &str = if repeated.is_filter { "  # filter in lanes" } else { &vector };
        let stream: String = repeated.stream.map_or(String::new(), |stream| {
            format!(", {} if {}", if stream.stores { "streams" } else { "fetches ahead" }, self.text(stream.is_large))
        });
        self.line(format!(
            "for {index} in {} .. {}{step}{vector}{stream}",
            self.text(repeated.lo),
            self.text(repeated.hi)
        ));
        self.texts[repeated.index.0 as usize].0 = index;
        self.loops += 1;
        repeated.test.iter().for_each(|test| self.block(test, |holds| format!("stop unless {holds}")));
        self.block(&repeated.body, |next| format!("{state} = {next}"));
        self.loops -= 1;
    }
}

fn cause(fault: Fault) -> &'static str {
    match fault {
        Fault::Range => "range",
        Fault::Require => "requirement",
        Fault::Shape => "shape",
        Fault::Zero => "division by zero",
        Fault::Depth => "depth",
        Fault::Memory => "memory",
    }
}
