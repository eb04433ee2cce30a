//! The counting interpreter: it runs a loop program element by element, on any CPU, and counts the work.
//!
//! It trusts nothing but the C functions that it calls. A wrong type, a variable out of scope, or an access outside
//! the live arrays is reported as an internal error. Calls take no room on the machine's stack.
//! The parts of a fork run one after another, and a build with debug assertions checks that they could not race.

mod flatten;
mod memory;
mod races;

use std::collections::BTreeMap;
use std::sync::Arc;

use self::flatten::{Start, Step};
use self::memory::{Kind, Memory};
use self::races::Races;
use super::executable::Resolve;
use super::heap::Heap;
use crate::ir::{Const, DEPTH_LIMIT, Fault, Prim, Program, Scalar, Site, Sites, Tensor, convert};
use crate::schedule::loops::{Address, Expr, LoopProgram, POINTER, Procedure, Stmt, Var};
use crate::source::{Error, ErrorKind, Result};

/// The work of one run, element by element, whatever the vector width or the unrolling.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Floating-point operations by name. A fused multiply-add is one `*` and one `+`.
    pub ops: BTreeMap<String, u64>,
    /// Conditions of `if` evaluated, as a branch or a blend.
    pub tests: u64,
    /// Array elements read.
    pub loads: u64,
    /// Array elements written.
    pub stores: u64,
    /// Elements allocated for arrays that are neither arguments nor results.
    pub temporary: u64,
    /// Library calls by routine. Their work is in no other count.
    pub calls: BTreeMap<String, u64>,
}

pub(super) struct Interpreter {
    loops: Arc<LoopProgram>,
    steps: Vec<Step>,
    starts: Vec<Start>,
    /// The most steps of one run.
    pub budget: u64,
}

impl Interpreter {
    pub fn new(loops: Arc<LoopProgram>, resolve: Resolve<'_>) -> Result<Interpreter> {
        let (steps, starts) = flatten::flatten(&loops, resolve)?;
        Ok(Interpreter { loops, steps, starts, budget: u64::MAX })
    }

    /// How many words the entry takes and gives.
    pub fn arity(&self) -> (usize, usize) {
        (self.loops.procedures[0].params.len(), self.loops.procedures[0].body.yields.len())
    }

    /// Runs the entry on `words`, which stand for `args`.
    pub fn run(
        &self,
        program: &Program,
        args: &mut [Tensor],
        words: &[u64],
        results: &mut [u64],
        heap: &mut Heap,
    ) -> Result<Counts> {
        let mut memory: Memory = Memory::new(self.steps.len());
        for table in &self.loops.tables {
            // SAFETY: the table outlives `memory`.
            unsafe { memory.add(table.bytes().as_ptr() as usize, table.bytes().len(), Kind::ReadOnly) };
        }
        for (position, arg) in args.iter_mut().enumerate() {
            let overwritten: bool = program.entry().outputs.iter().any(|output| output.into == Some(position));
            let kind: Kind = if overwritten { Kind::Overwritten } else { Kind::ReadOnly };
            // SAFETY: the argument is borrowed mutably for longer than `memory` lives.
            unsafe { memory.add(arg.bytes_mut().as_mut_ptr() as usize, arg.bytes().len(), kind) };
        }
        let mut machine: Machine<'_> = Machine {
            code: self,
            sites: &program.sites,
            heap,
            memory,
            races: None,
            procedure: &self.loops.procedures[0],
            values: Vec::new(),
            base: 0,
            frames: Vec::new(),
            passed: words.to_vec(),
            ops: vec![0; Prim::ALL.len()],
            counts: Counts::default(),
        };
        machine.run(self.budget)?;
        results.copy_from_slice(&machine.passed);
        machine.finish()
    }
}

/// A call in progress.
struct Frame<'a> {
    caller: &'a Procedure,
    caller_base: usize,
    resume: usize,
    results: &'a [Var],
    slots: Vec<Vec<u64>>,
}

struct Machine<'a> {
    code: &'a Interpreter,
    sites: &'a Sites,
    heap: &'a mut Heap,
    memory: Memory,
    /// That of the fork in progress.
    races: Option<Races>,
    procedure: &'a Procedure,
    /// The variables of all frames, as `Const::bits`. Those of `procedure` start at `base`.
    values: Vec<u64>,
    base: usize,
    frames: Vec<Frame<'a>>,
    /// Values on their way into a move, a call or a return.
    passed: Vec<u64>,
    /// By operator.
    ops: Vec<u64>,
    counts: Counts,
}

impl<'a> Machine<'a> {
    fn ty(&self, var: Var) -> Scalar {
        self.procedure.types[var.0 as usize]
    }

    fn bits(&self, var: Var) -> u64 {
        self.values[self.base + var.0 as usize]
    }

    fn get(&self, var: Var) -> Const {
        Const { ty: self.ty(var), bits: self.bits(var) }
    }

    fn set(&mut self, var: Var, bits: u64) {
        self.values[self.base + var.0 as usize] = bits;
    }

    fn pass(&mut self, vars: impl Iterator<Item = Var>) {
        self.passed.clear();
        self.passed.extend(vars.map(|var| self.values[self.base + var.0 as usize]));
    }

    fn receive(&mut self, vars: impl Iterator<Item = Var>) {
        vars.zip(&self.passed).for_each(|(var, &bits)| self.values[self.base + var.0 as usize] = bits);
    }

    fn run(&mut self, budget: u64) -> Result<()> {
        let mut at: usize = self.enter(0, 0, &[], Site::default())?;
        for _ in 0..budget {
            at = self.step(at)?;
            if self.frames.is_empty() {
                return Ok(());
            }
        }
        Err(Error::new(ErrorKind::Budget, format!("it does not end within {budget} steps")))
    }

    /// Takes one step, and gives the position of the next.
    #[inline(always)]
    fn step(&mut self, at: usize) -> Result<usize> {
        match &self.code.steps[at] {
            Step::Simple(stmt) => self.simple(at, stmt)?,
            Step::Move(pairs) => {
                self.pass(pairs.iter().map(|pair| pair.1));
                self.receive(pairs.iter().map(|pair| pair.0));
            }
            &Step::Jump(to) => return Ok(to),
            &Step::Unless { cond, to, counted } => {
                self.counts.tests += u64::from(counted);
                return Ok(if self.bits(cond) == 0 { to } else { at + 1 });
            }
            &Step::Enter { index, hi, to } => {
                return Ok(if (self.bits(index) as i64) < self.bits(hi) as i64 { at + 1 } else { to });
            }
            &Step::Next { index, hi, step, to } => {
                let next: i64 = (self.bits(index) as i64).saturating_add(step);
                self.set(index, next as u64);
                return Ok(if next < self.bits(hi) as i64 { to } else { at + 1 });
            }
            Step::Call { procedure, args, results, site } => {
                if self.frames.len() > DEPTH_LIMIT {
                    return Err(self.sites.error(Fault::Depth, *site, &[]));
                }
                self.pass(args.iter().copied());
                return self.enter(*procedure, at + 1, results, *site);
            }
            &Step::Part { procedure, part, frame } => {
                if cfg!(debug_assertions) {
                    self.races.get_or_insert_with(|| Races::new(self.memory.writable())).part = part;
                }
                self.passed = vec![part.into(), self.bits(frame)];
                return self.enter(procedure, at + 1, &[], Site::default());
            }
            Step::Join => self.races = None,
            Step::Foreign { address, family, args, result } => self.foreign(*address, family, args, *result)?,
            Step::Return(yields) => return Ok(self.leave(yields)),
        }
        Ok(at + 1)
    }

    fn enter(&mut self, procedure: usize, resume: usize, results: &'a [Var], site: Site) -> Result<usize> {
        let (callee, start): (&Procedure, &Start) =
            (&self.code.loops.procedures[procedure], &self.code.starts[procedure]);
        self.values.try_reserve(callee.types.len()).map_err(|_| self.sites.error(Fault::Memory, site, &[]))?;
        let mut frame: Frame<'a> =
            Frame { caller: self.procedure, caller_base: self.base, resume, results, slots: Vec::new() };
        (self.procedure, self.base) = (callee, self.values.len());
        self.values.resize(self.base + callee.types.len(), 0);
        self.receive(callee.params.iter().copied());
        for &(var, words) in &start.slots {
            let mut slot: Vec<u64> = vec![0; words.max(1) as usize];
            // SAFETY: the frame owns the slot, and `leave` removes the region before it drops the frame.
            unsafe { self.memory.add(slot.as_mut_ptr() as usize, 8 * words as usize, Kind::Slot) };
            self.set(var, slot.as_ptr() as u64);
            frame.slots.push(slot);
        }
        self.frames.push(frame);
        Ok(start.step)
    }

    fn leave(&mut self, yields: &[Var]) -> usize {
        self.pass(yields.iter().copied());
        let frame: Frame<'a> = self.frames.pop().expect("a procedure runs in a frame");
        for slot in &frame.slots {
            self.memory.remove(slot.as_ptr() as usize);
        }
        self.values.truncate(self.base);
        (self.procedure, self.base) = (frame.caller, frame.caller_base);
        self.receive(frame.results.iter().copied());
        frame.resume
    }

    fn foreign(&mut self, address: usize, family: &str, args: &[Var], result: Option<Var>) -> Result<()> {
        *self.counts.calls.entry(family.to_owned()).or_default() += 1;
        // SAFETY: the address was resolved from the routine's symbol, and the arguments follow its declaration.
        let (int, float) = unsafe { memory::call_foreign(address, args.iter().map(|&arg| self.get(arg))) }?;
        if let Some(result) = result {
            let ty: Scalar = self.ty(result);
            self.set(result, Const::from_bits(ty, if ty.is_float() { float } else { int }).bits);
        }
        Ok(())
    }

    fn locate(&self, address: &Address, elem: Scalar) -> usize {
        let index: u64 = address.index.map_or(0, |index| self.bits(index)).wrapping_add(address.offset as u64);
        self.bits(address.base).wrapping_add(index.wrapping_mul(elem.bytes() as u64)) as usize
    }

    #[cold]
    fn stray(&self, stmt: &Stmt) -> Error {
        Error::internal(format!("{stmt:?} in `{}` touches memory that it may not", self.procedure.name))
    }

    #[inline(always)]
    fn watch(&mut self, address: usize, stmt: &Stmt) -> Result<()> {
        let writes: bool = matches!(stmt, Stmt::Store(..));
        match cfg!(debug_assertions) && self.races.as_mut().is_some_and(|races| !races.allows(address, writes)) {
            true => Err(Error::internal(format!("{stmt:?} in `{}` races with another part", self.procedure.name))),
            false => Ok(()),
        }
    }

    #[inline(always)]
    fn simple(&mut self, at: usize, stmt: &Stmt) -> Result<()> {
        match stmt {
            Stmt::Let(var, expr) => {
                let bits: u64 = self.evaluate(*var, expr)?;
                self.set(*var, bits);
            }
            Stmt::Load(var, address) => {
                let (address, ty): (usize, Scalar) = (self.locate(address, self.ty(*var)), self.ty(*var));
                let (value, kind) = self.memory.load(at, address, ty).ok_or_else(|| self.stray(stmt))?;
                self.watch(address, stmt)?;
                self.counts.loads += u64::from(kind != Kind::Slot);
                self.set(*var, value.bits);
            }
            Stmt::Store(address, var) => {
                let (address, value): (usize, Const) = (self.locate(address, self.ty(*var)), self.get(*var));
                let kind: Kind = self.memory.store(at, address, value).ok_or_else(|| self.stray(stmt))?;
                self.watch(address, stmt)?;
                self.counts.stores += u64::from(kind != Kind::Slot);
            }
            Stmt::Alloc { pointer, elem, count, site, or_null } => {
                match self.allocate(*pointer, *elem, self.bits(*count), *site) {
                    Err(_) if *or_null => self.set(*pointer, 0),
                    outcome => outcome?,
                }
            }
            Stmt::Free(pointer) => match self.bits(*pointer) as usize {
                0 => {}
                block if matches!(self.memory.remove(block), Some(Kind::Block(_))) => self.heap.release(block),
                _ => return Err(self.stray(stmt)),
            },
            Stmt::Check { holds, fault, site, shown } if self.bits(*holds) == 0 => {
                let shown: Vec<Const> = shown.iter().map(|&var| self.get(var)).collect();
                return Err(self.sites.error(*fault, *site, &shown));
            }
            _ => {}
        }
        Ok(())
    }

    fn allocate(&mut self, pointer: Var, elem: Scalar, count: u64, site: Site) -> Result<()> {
        let block: Option<usize> = self.heap.allocate(count as i64, elem.bytes());
        let block: usize = block.ok_or_else(|| self.sites.error(Fault::Memory, site, &[]))?;
        let length: usize = count as usize * elem.bytes();
        // SAFETY: the heap keeps `length` bytes there until `Free`, which removes the region first.
        unsafe {
            self.memory.add(block, length, Kind::Block(count));
            if cfg!(debug_assertions) {
                // A program that reads what it never wrote should not find a plausible zero.
                (block as *mut u8).write_bytes(0x5B, length);
            }
        }
        self.counts.temporary += count;
        self.set(pointer, block as u64);
        Ok(())
    }

    #[inline(always)]
    fn evaluate(&mut self, var: Var, expr: &Expr) -> Result<u64> {
        Ok(match expr {
            Expr::Const(value) => value.bits,
            Expr::Prim(prim, args) => {
                let mut values: [Const; 3] = [Const { ty: POINTER, bits: 0 }; 3];
                values.iter_mut().zip(args).for_each(|(value, &arg)| *value = self.get(arg));
                self.ops[*prim as usize] += u64::from(values[0].ty.is_float());
                prim.apply(&values[..args.len()]).ok_or_else(|| Error::internal("an unguarded division by zero"))?.bits
            }
            Expr::Convert(from) => convert(self.get(*from), self.ty(var)).bits,
            &Expr::Select { cond, a, b, counted } => {
                self.counts.tests += u64::from(counted);
                self.bits(if self.bits(cond) != 0 { a } else { b })
            }
            Expr::Pointer(address, elem) => self.locate(address, *elem) as u64,
            Expr::Table(at) => self.code.loops.tables[*at as usize].bytes().as_ptr() as u64,
        })
    }

    fn finish(mut self) -> Result<Counts> {
        for (block, count) in self.memory.blocks() {
            if self.passed.contains(&(block as u64)) {
                self.counts.temporary -= count;
            } else if cfg!(debug_assertions) {
                return Err(Error::internal(format!("a block of {count} elements is never freed")));
            }
        }
        for (&prim, &count) in Prim::ALL.iter().zip(&self.ops).filter(|(_, count)| **count > 0) {
            let fused: bool = matches!(prim, Prim::Fma | Prim::Fms | Prim::Fnma);
            for part in if fused { vec![Prim::Mul, Prim::Add] } else { vec![prim] } {
                *self.counts.ops.entry(part.name().to_owned()).or_default() += count;
            }
        }
        Ok(self.counts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::Executable;
    use crate::runtime::builder::{Builder, at};

    /// Squares `a` into a temporary, reading `offset` ahead, and gives the temporary's running sums.
    fn sums_of_squares(offset: i32, frees: usize) -> Result<(Vec<Tensor>, Option<Counts>)> {
        let mut b = Builder::new();
        let (a, n) = b.array(Scalar::F64);
        let (squares, sums) = (b.alloc(Scalar::F64, n), b.alloc(Scalar::F64, n));
        let zero = b.constant(Const::f64(0.0));
        b.repeat(n, 0, &[(zero, None)], |b, i, sum| {
            let x = b.load(Scalar::F64, Address { offset, ..at(a, i) });
            let next = b.prim(Prim::Fma, &[x, x, sum[0]]);
            b.push(Stmt::Store(at(squares, i), x));
            b.push(Stmt::Store(at(sums, i), next));
            vec![next]
        });
        (0..frees).for_each(|_| b.push(Stmt::Free(squares)));
        b.give_array(Scalar::F64, sums, n, None);
        let (program, loops) = b.finish();
        Executable::interpreted(loops, &|_| None)?.run(&program, vec![Tensor::new(&[3], &[1.0, 2.0, 3.0])?])
    }

    #[test]
    fn counts_the_work() {
        let (outputs, counts) = sums_of_squares(0, 1).unwrap();
        assert_eq!(outputs, [Tensor::new(&[3], &[1.0, 5.0, 14.0]).unwrap()]);
        let ops = BTreeMap::from([("*".to_owned(), 3), ("+".to_owned(), 3)]);
        assert_eq!(counts, Some(Counts { ops, loads: 3, stores: 6, temporary: 3, ..Counts::default() }));
    }

    #[test]
    fn reports_misuse_of_memory() {
        for (offset, frees) in [(1, 1), (-1, 1), (0, 2)] {
            assert!(sums_of_squares(offset, frees).unwrap_err().brief().starts_with("internal error"));
        }
        assert_eq!(sums_of_squares(0, 0).is_err(), cfg!(debug_assertions));
    }
}
