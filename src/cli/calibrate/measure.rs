//! What is measured, and the forms of a cost file that each measurement gives.
//!
//! A price is the difference between two programs that differ only in the work in question, so the cost of the call,
//! the loop and the memory around it cancels.

use super::bench::{Bench, Probe, doubles, nested, probe};
use crate::ir::{Prim, Tensor};
use crate::pipeline::Compiler;
use crate::source::Result;

/// The elements of an array that stays in the first cache beside its result.
const SMALL: usize = 1_024;
/// No price is lower, so that noise cannot make work free.
const LEAST: f64 = 0.05;
/// The sizes that are taken where the system does not tell them.
const USUAL_CACHES: [usize; 3] = [32 << 10, 1 << 20, 32 << 20];

#[derive(Clone, Copy)]
pub(super) enum Task {
    Arithmetic,
    Division,
    Function(Prim),
    /// A cache from 0, or at 3 the memory.
    Level(usize),
    Routine(&'static str),
}

/// A form of the cost file, and the figures in it by name.
pub(super) struct Finding {
    pub form: String,
    pub figures: Vec<(String, f64)>,
}

/// Three significant digits.
fn rounded(value: f64) -> f64 {
    format!("{:.2e}", value.max(LEAST)).parse().unwrap_or(LEAST)
}

fn define(name: &str, value: f64) -> Finding {
    let value: f64 = if name.ends_with("-bytes") { value } else { rounded(value) };
    Finding { form: format!("(define {name} {value})"), figures: vec![(name.to_owned(), value)] }
}

impl Task {
    pub fn all(compiler: &Compiler) -> Vec<Task> {
        let functions = Prim::ALL.iter().copied().filter(|prim| prim.is_libm()).map(Task::Function);
        let routines = ["dot", "axpy", "gemv", "gemm"].into_iter();
        let routines = routines.filter(|name| compiler.offers(&format!("cblas_d{name}"))).map(Task::Routine);
        let first = [Task::Arithmetic, Task::Division].into_iter();
        first.chain(functions).chain((0..4).map(Task::Level)).chain(routines).collect()
    }

    pub fn name(self) -> &'static str {
        match self {
            Task::Arithmetic => "arithmetic",
            Task::Division => "division",
            Task::Function(prim) => prim.name(),
            Task::Level(level) => ["l1", "l2", "l3", "memory"][level],
            Task::Routine(name) => name,
        }
    }

    /// The comment above its forms.
    pub fn heading(self) -> &'static str {
        match self {
            Task::Arithmetic | Task::Division => "Cycles for an instruction on doubles.",
            Task::Function(_) => "Cycles for a call on one double, and how a full vector differs.",
            Task::Level(_) => "The bytes that each cache holds, and the bytes a cycle that one core reads from it.",
            Task::Routine(_) => "Cycles for a call of the library, and for each vector of its work.",
        }
    }
}

/// Measures for code with so many doubles in a vector, which is 1 for scalar code.
pub(super) struct Meter<'a> {
    pub bench: &'a Bench,
    pub lanes: usize,
}

impl Meter<'_> {
    pub fn measure(&self, task: Task) -> Result<Vec<Finding>> {
        match task {
            Task::Arithmetic => self.arithmetic(),
            Task::Division => self.division(),
            Task::Function(prim) => self.function(prim).map(|finding| vec![finding]),
            Task::Level(level) => self.level(level, task.name()),
            Task::Routine("gemm") => self.gemm(),
            Task::Routine(name) => self.routine(name),
        }
    }

    /// The cycles for each element that the second of two bodies takes longer. They can use the element `x` and `c`.
    fn extra(&self, compiler: &Compiler, bodies: [String; 2], args: [Tensor; 2]) -> Result<f64> {
        let ty: &str = args[1].elem().name();
        let head: String = format!("(input a (array {ty} n)) (input c {ty}) (let i (iota 0 n 1)) (let x (get a i))");
        let [short, long] =
            bodies.map(|body| probe(compiler, &format!("{head} (output r (build i {body}))"), args.to_vec()));
        let [short, long] = self.bench.cycles([short?, long?])?;
        Ok((long - short) / SMALL as f64)
    }

    /// The cycles of one more `step` among many, for a scalar and for a vector.
    fn throughput(&self, step: &str, times: usize) -> Result<[f64; 2]> {
        let of = |compiler: &Compiler, lanes: usize| {
            let bodies: [String; 2] = [times, 2 * times].map(|times| nested(step, "x", times));
            let extra: f64 = self.extra(compiler, bodies, [doubles(&[SMALL])?, Tensor::scalar(1.0625)])?;
            Ok(extra * lanes as f64 / times as f64)
        };
        Ok([of(&self.bench.scalar, 1)?, of(&self.bench.vector, self.lanes)?])
    }

    /// A price that goes evenly with the bytes in use, from that of one double to that of a full vector.
    fn line(&self, name: &str, [scalar, vector]: [f64; 2]) -> (String, Vec<(String, f64)>) {
        // A vector of floats is a little more than full, and its price must stay positive.
        let (scalar, vector): (f64, f64) = (rounded(scalar), rounded(vector.max(scalar / 4.0)));
        let figures = vec![(format!("{name}-scalar"), scalar), (format!("{name}-vector"), vector)];
        let (sign, change): (char, f64) = (if vector < scalar { '-' } else { '+' }, (vector - scalar).abs());
        match self.lanes > 1 && change >= LEAST {
            true => (format!("({sign} {scalar} (* {} fullness))", rounded(change)), figures),
            false => (scalar.to_string(), figures),
        }
    }

    fn instruction(&self, name: &str, step: &str, times: usize) -> Result<Finding> {
        let (price, figures) = self.line(name, self.throughput(step, times)?);
        Ok(Finding { form: format!("(define {name}-cycles {price})"), figures })
    }

    fn arithmetic(&self) -> Result<Vec<Finding>> {
        let latency: f64 = self.bench.chain("f64", "(+ @ c)", Tensor::scalar(1.5))? * self.bench.gigahertz;
        let (add, mul) = (self.instruction("add", "(+ @ c)", 4)?, self.instruction("mul", "(fma @ c c)", 4)?);
        Ok(vec![add, define("add-latency", latency), mul])
    }

    fn division(&self) -> Result<Vec<Finding>> {
        let integers: Vec<i64> = (0..SMALL as i64).map(|k| 1_000_000_007 + 7_919 * k).collect();
        let args: [Tensor; 2] = [Tensor::new(&[SMALL], &integers)?, Tensor::scalar(7i64)];
        let integer: f64 = self.extra(&self.bench.scalar, [1, 3].map(|times| nested("(/ @ c)", "x", times)), args)?;
        let (div, sqrt) = (self.instruction("div", "(/ @ c)", 2)?, self.instruction("sqrt", "(sqrt @)", 2)?);
        Ok(vec![div, sqrt, define("integer-div-cycles", integer / 2.0)])
    }

    fn function(&self, prim: Prim) -> Result<Finding> {
        let name: &str = prim.name();
        let operand: &str = if name == "acosh" { "(+ x c)" } else { "x" };
        let call: String = format!("({name} {operand}{})", if prim.arity() == 2 { " c" } else { "" });
        let of = |compiler: &Compiler| {
            self.extra(compiler, ["(+ x c)".to_owned(), call.clone()], [doubles(&[SMALL])?, Tensor::scalar(1.0625)])
        };
        let (price, figures) = self.line(name, [of(&self.bench.scalar)?, of(&self.bench.vector)? * self.lanes as f64]);
        Ok(Finding { form: format!("(cost {name} (if exact (* {} lanes) {price}))", figures[0].1), figures })
    }

    fn level(&self, level: usize, name: &str) -> Result<Vec<Finding>> {
        let [l1, l2, l3] = [0, 1, 2].map(|level| cache_bytes(level).unwrap_or(USUAL_CACHES[level]));
        // The last cache is shared, so a program can count on only a part of it.
        let sizes: [usize; 3] = [l1, l2, (l3 / 2).max(l2)];
        let bytes: usize = [l1 / 2, l2 / 2, (4 * l2).min(sizes[2]), (4 * l3).clamp(64 << 20, 192 << 20)][level];
        // Integers add in one cycle, so nothing but the loads holds the sum back.
        let text: &str = "(input a (array i64 n)) (let i (iota 0 n 1)) (output r (reduce + i (get a i)))";
        let sum = |count: usize| probe(&self.bench.vector, text, vec![Tensor::new(&[count], &vec![1i64; count])?]);
        let [call, whole] = self.bench.cycles([sum(64)?, sum(64 + bytes / 8)?])?;
        let size: Option<Finding> = sizes.get(level).map(|&size| define(&format!("{name}-bytes"), size as f64));
        Ok(size.into_iter().chain([define(&format!("{name}-rate"), bytes as f64 / (whole - call).max(1.0))]).collect())
    }

    /// The cycles of a routine on operands of each pair of shapes, less those of a call that does nothing.
    fn calls<const N: usize>(&self, name: &str, shapes: [[&[usize]; 2]; N]) -> Result<[f64; N]> {
        let mut cycles: [f64; N] = [0.0; N];
        for (shapes, cycles) in shapes.into_iter().zip(&mut cycles) {
            let [a, b] = shapes.map(|shape| shape.iter().map(|extent| format!(" {extent}")).collect::<String>());
            let function = |result: &str| -> Result<Probe> {
                let text: String = format!("(input a (array f64{a})) (input b (array f64{b})) (output r {result})");
                probe(&self.bench.library, &text, vec![doubles(shapes[0])?, doubles(shapes[1])?])
            };
            let call: String = format!("({name} {}a b)", if name == "dot" { "" } else { "1.5 " });
            let [idle, busy] = self.bench.cycles([function("0.0")?, function(&call)?])?;
            *cycles = busy - idle;
        }
        Ok(cycles)
    }

    /// As `library-lanes` in the cost model.
    fn library_lanes(&self) -> f64 {
        self.lanes.max(4) as f64
    }

    fn routine(&self, name: &str) -> Result<Vec<Finding>> {
        let (shapes, work): ([[&[usize]; 2]; 2], f64) = match name {
            "gemv" => ([[&[4, 4], &[4]], [&[128, 128], &[128]]], 128.0 * 128.0),
            _ => ([[&[8], &[8]], [&[4096], &[4096]]], 4096.0),
        };
        let [overhead, whole] = self.calls(name, shapes)?;
        let rate: f64 = (whole - overhead) * self.library_lanes() / work;
        Ok(vec![define(&format!("{name}-overhead"), overhead), define(&format!("{name}-cycles"), rate)])
    }

    /// A square product is nearly all arithmetic and a thin one mostly packing, which gives two equations.
    fn gemm(&self) -> Result<Vec<Finding>> {
        let [overhead, square, thin] =
            self.calls("gemm", [[&[4, 4], &[4, 4]], [&[128, 128], &[128, 128]], [&[128, 128], &[128, 8]]])?;
        let equation = |n: f64, cycles: f64| {
            [128.0 * 128.0 * n, 128.0 * (128.0 + 2.0 * n), (cycles - overhead) * self.library_lanes()]
        };
        let ([a, b, u], [c, d, v]) = (equation(128.0, square), equation(8.0, thin));
        let packing: f64 = ((a * v - c * u) / (a * d - b * c)).clamp(0.0, u.max(0.0) / (2.0 * b));
        let rate: f64 = (u - b * packing) / a;
        Ok(vec![define("gemm-overhead", overhead), define("gemm-cycles", rate), define("gemm-packing", packing)])
    }
}

/// What Linux says of the first core's data cache at a level from 0.
fn cache_bytes(level: usize) -> Option<usize> {
    (0..8).find_map(|index| {
        let read =
            |name: &str| std::fs::read_to_string(format!("/sys/devices/system/cpu/cpu0/cache/index{index}/{name}"));
        let is_wanted: bool =
            read("level").ok()?.trim().parse() == Ok(level + 1) && read("type").ok()?.trim() != "Instruction";
        let kilobytes: usize = read("size").ok()?.trim().strip_suffix('K')?.parse().ok()?;
        (is_wanted && kilobytes > 0).then_some(kilobytes << 10)
    })
}
