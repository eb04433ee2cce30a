//! Random loop programs.
//!
//! They keep the promises of a loop program: addresses stay inside their arrays, divisors are not zero, a vector loop
//! writes each array at one place an iteration, and its reductions give the same bits in any order.

use quickcheck::{Gen, QuickCheck};

use super::*;
use crate::ir::{Fault, Prim};
use crate::runtime::builder::Builder;
use crate::schedule::loops::{Address, Block, Expr, Foreign, Loop, Stmt, Stream, Var, Vector};

/// Every index lies below this.
const INDEX_LIMIT: i64 = 160;
/// Room for two indices times factors of up to 3, on either side of the middle.
const MIDDLE: i64 = 6 * INDEX_LIMIT + 8;
const LENGTH: usize = 2 * MIDDLE as usize;

struct Generator {
    rng: fastrand::Rng,
    /// The types in use. Few types make for narrow lanes and for long chains.
    types: Vec<Scalar>,
    /// For each of `types`, an array to read and one to write.
    arrays: Vec<(Var, Var)>,
    /// The variables in scope, and those of them that lie from 0 to `INDEX_LIMIT`.
    values: Vec<Var>,
    indices: Vec<Var>,
    /// A parameter that is 1, 2 or -1.
    stride: Var,
    /// In a vector loop, the index of the elements that an iteration may write.
    own: Option<Var>,
    depth: usize,
    /// Whether a vector loop can fail, so that the message is open.
    open_failure: bool,
}

impl Generator {
    fn one_of<T: Copy>(&mut self, items: &[T]) -> T {
        items[self.rng.usize(..items.len())]
    }

    fn ty(&mut self) -> Scalar {
        self.one_of(&self.types.clone())
    }

    fn datum(&mut self, ty: Scalar) -> Const {
        match self.rng.u8(..8) {
            0 => Some(self.one_of(&corners(ty))).filter(|x| !x.as_f64().is_nan()).unwrap_or(Const::float(ty, f64::NAN)),
            _ if ty.is_float() => Const::float(ty, self.rng.f64() * 8.0 - 4.0),
            _ if ty == Scalar::Bool => Const::bool(self.rng.bool()),
            _ => Const::int(ty, self.rng.i128(-50..50)),
        }
    }

    /// A variable of this type, most often a recent one.
    fn value(&mut self, b: &mut Builder, ty: Scalar) -> Var {
        let fitting: Vec<Var> = self.values.iter().rev().copied().filter(|&var| b.ty(var) == ty).collect();
        match self.rng.u8(..10) {
            0 => b.constant(self.datum(ty)),
            1..6 if !fitting.is_empty() => self.one_of(&fitting[..fitting.len().min(3)]),
            6..9 if !fitting.is_empty() => self.one_of(&fitting),
            _ => b.expr(ty, Expr::Convert(self.one_of(&self.values.clone()))),
        }
    }

    fn condition(&mut self, b: &mut Builder) -> Var {
        let ty = self.ty();
        if ty == Scalar::Bool || self.rng.u8(..6) == 0 {
            return self.value(b, Scalar::Bool);
        }
        let operands = [self.value(b, ty), self.value(b, ty)];
        let holds = b.prim(self.one_of(&[Prim::Lt, Prim::Le, Prim::Gt, Prim::Ge, Prim::Ne]), &operands);
        if self.rng.u8(..4) > 0 {
            return holds;
        }
        let other = self.condition(b);
        b.prim(self.one_of(&[Prim::And, Prim::Or]), &[holds, other])
    }

    /// An `i64` from 0 to `most`, which is a power of 2 less 1.
    fn bounded(&mut self, b: &mut Builder, most: i64) -> Var {
        let operands = [self.value(b, Scalar::I64), b.int(most)];
        b.prim(Prim::And, &operands)
    }

    fn scaled(&mut self, b: &mut Builder, start: Var, index: Var) -> Var {
        let factor = if self.rng.u8(..5) == 0 { self.stride } else { b.int(self.one_of(&[1, 1, 1, -1, 2, 3, -3])) };
        let term = b.prim(Prim::Mul, &[index, factor]);
        b.prim(Prim::Add, &[start, term])
    }

    fn address(&mut self, b: &mut Builder, base: Var, elem: Scalar) -> Address {
        let mut index = b.int(MIDDLE);
        for _ in 0..self.rng.u8(1..3) {
            let recent = self.indices[self.indices.len().saturating_sub(2)..].to_vec();
            let term = if self.rng.u8(..8) == 0 { self.bounded(b, 127) } else { self.one_of(&recent) };
            index = self.scaled(b, index, term);
        }
        let address = Address { base, index: Some(index), offset: self.rng.i32(-3..4) };
        if self.rng.u8(..6) > 0 {
            return address;
        }
        Address { base: b.expr(Scalar::U64, Expr::Pointer(address, elem)), index: None, offset: self.rng.i32(-3..4) }
    }

    fn access(&mut self, b: &mut Builder, stores: bool) -> Vec<Var> {
        let which = self.rng.usize(..self.types.len());
        let (ty, (input, output)) = (self.types[which], self.arrays[which]);
        let address = match self.own {
            _ if !stores && self.rng.u8(..4) > 0 => self.address(b, input, ty),
            Some(own) => Address { base: output, index: Some(own), offset: 0 },
            None => self.address(b, output, ty),
        };
        if !stores {
            return vec![b.load(ty, address)];
        }
        let mut value = self.value(b, ty);
        if ty.is_int() && self.rng.u8(..3) == 0 {
            let mut operands = [b.load(ty, address), value];
            self.rng.shuffle(&mut operands);
            value = b.prim(self.one_of(&[Prim::Add, Prim::Sub, Prim::And, Prim::Or, Prim::Xor]), &operands);
        }
        b.push(Stmt::Store(address, value));
        vec![]
    }

    fn operation(&mut self, b: &mut Builder) -> Var {
        let (ty, libm) = (self.ty(), self.rng.u8(..30) == 0);
        let prims = Prim::ALL.iter().copied().filter(|prim| prim.result(ty).is_some() && (libm || !prim.is_libm()));
        let prim = self.one_of(&prims.collect::<Vec<Prim>>());
        let args: Vec<Var> = (0..prim.arity()).map(|_| self.value(b, ty)).collect();
        let guard = match prim {
            Prim::Div | Prim::Rem if ty.is_int() => (Prim::Ne, b.constant(Const::int(ty, 0))),
            Prim::Copysign => (Prim::Eq, args[1]),
            _ => return b.prim(prim, &args),
        };
        let allowed = b.prim(guard.0, &[args[1], guard.1]);
        let (then, otherwise) = (b.block(|b| vec![b.prim(prim, &args)]), b.block(|_| vec![args[0]]));
        b.branch(allowed, then, otherwise)[0]
    }

    fn stmt(&mut self, b: &mut Builder) -> Vec<Var> {
        let nests = self.depth < 3;
        match self.rng.u8(..64) {
            0..12 => self.access(b, false),
            12..20 => self.access(b, true),
            20..24 => {
                let ty = self.ty();
                let (cond, first, second) = (self.condition(b), self.value(b, ty), self.value(b, ty));
                vec![b.expr(ty, Expr::Select { cond, a: first, b: second, counted: true })]
            }
            24..29 if nests => {
                let types: Vec<Scalar> = (0..self.rng.u8(..3)).map(|_| self.ty()).collect();
                let cond = self.condition(b);
                let [then, otherwise] = [(); 2].map(|()| b.block(|b| self.scope(b, &[], &types)));
                b.branch(cond, then, otherwise)
            }
            29..33 if nests => self.sequential_loop(b),
            33..45 if self.depth < 2 && self.own.is_none() => self.vector_loop(b),
            45 if self.rng.bool() => {
                let parts = [(); 2].map(|()| self.condition(b));
                let holds = parts.into_iter().reduce(|all, part| b.prim(Prim::Or, &[all, part])).unwrap();
                let shown = [(); 3].map(|()| self.one_of(&self.values.clone()));
                self.open_failure |= self.own.is_some();
                b.check(holds, Fault::Range, &shown);
                vec![]
            }
            46 if self.own.is_none() || self.rng.u8(..8) == 0 => {
                let args = MIX.map(|ty| self.value(b, ty)).to_vec();
                let call = |result| Foreign { symbol: "mix".into(), family: "mix".into(), args, result: Some(result) };
                vec![b.define(Scalar::F64, |result| Stmt::Foreign(Box::new(call(result))))]
            }
            _ => vec![self.operation(b)],
        }
    }

    /// Some statements that see `visible`, and then values of these types.
    fn scope(&mut self, b: &mut Builder, visible: &[Var], types: &[Scalar]) -> Vec<Var> {
        let outer = self.values.len();
        self.values.extend(visible);
        self.depth += 1;
        for _ in 0..self.rng.usize(..24 / self.depth) {
            let defined = self.stmt(b);
            self.values.extend(defined);
        }
        let yields = types.iter().map(|&ty| self.value(b, ty)).collect();
        self.depth -= 1;
        self.values.truncate(outer);
        yields
    }

    fn sequential_loop(&mut self, b: &mut Builder) -> Vec<Var> {
        let lo = match self.rng.u8(..4) {
            0 => self.bounded(b, 7),
            1 => self.one_of(&self.indices.clone()),
            _ => b.int(0),
        };
        let trips = if self.rng.u8(..3) == 0 { self.bounded(b, 7) } else { b.int(self.rng.i64(0..6)) };
        let hi = b.prim(Prim::Add, &[lo, trips]);
        let types: Vec<Scalar> = (0..self.one_of(&[0, 1, 2, 3, 12])).map(|_| self.ty()).collect();
        let inits: Vec<(Var, Option<Prim>)> = types.iter().map(|&ty| (self.value(b, ty), None)).collect();
        let mut repeat = Loop { step: self.one_of(&[1, 1, 2, 3]), ..b.open(lo, hi, &inits) };
        let outer = self.values.len();
        self.values.extend(repeat.carried.iter().map(|carried| carried.var).chain([repeat.index]));
        self.indices.push(repeat.index);
        repeat.test = (self.rng.u8(..4) == 0).then(|| -> Block { b.block(|b| vec![self.condition(b)]) });
        let results = b.close(repeat, |b, _, _| self.scope(b, &[], &types));
        self.indices.pop();
        self.values.truncate(outer);
        results
    }

    fn vector_loop(&mut self, b: &mut Builder) -> Vec<Var> {
        use Prim::{Add, And, Max, Min, Mul, Or, Xor};
        let (lo, hi) =
            (b.int(self.rng.i64(0..3)), if self.rng.bool() { self.indices[0] } else { b.int(self.rng.i64(0..135)) });
        let types: Vec<Scalar> = (0..self.rng.u8(..4)).map(|_| self.ty()).collect();
        let reduction = |&ty: &Scalar| {
            let prims = [Add, Mul, Min, Max, And, Or, Xor].into_iter().filter(|prim| prim.result(ty).is_some());
            let prim = self.one_of(&prims.filter(|&prim| prim != Mul || ty.is_int()).collect::<Vec<Prim>>());
            let init = self.value(b, ty);
            (summand(b, prim, init), Some(prim))
        };
        let inits: Vec<(Var, Option<Prim>)> = types.iter().map(reduction).collect();
        let vector = Some(Vector { unroll: self.one_of(&[1, 2, 4, 8]) });
        let (is_large, fetched) = (self.value(b, Scalar::Bool), self.rng.u32(..));
        let stream = self.rng.bool().then_some(Stream { is_large, stores: true, fetched, ahead: None });
        let repeat = Loop { step: self.one_of(&[1, 1, 1, 2]), vector, stream, ..b.open(lo, hi, &inits) };
        b.close(repeat, |b, i, vars| {
            let middle = b.int(MIDDLE);
            let shuffled = [i, b.int(5)];
            let place = if self.rng.u8(..8) == 0 { b.prim(Xor, &shuffled) } else { i };
            self.own = Some(if self.rng.u8(..3) == 0 { i } else { self.scaled(b, middle, place) });
            self.indices.push(i);
            let terms = self.scope(b, &[i], &types);
            (self.own, _) = (None, self.indices.pop());
            let combine = |k: usize| {
                let prim = inits[k].1.unwrap();
                let term = summand(b, prim, terms[k]);
                b.prim(prim, &[vars[k], term])
            };
            (0..vars.len()).map(combine).collect()
        })
    }
}

/// Floats that are added become small whole numbers, whose sums are exact.
fn summand(b: &mut Builder, prim: Prim, value: Var) -> Var {
    if prim != Prim::Add || !b.ty(value).is_float() {
        return value;
    }
    let small = b.expr(Scalar::I8, Expr::Convert(value));
    b.expr(b.ty(value), Expr::Convert(small))
}

fn native_code_agrees(seed: u64) -> bool {
    let (mut b, mut rng) = (Builder::new(), fastrand::Rng::with_seed(seed));
    let types: Vec<Scalar> = (0..rng.u8(1..5)).map(|_| Scalar::ALL[rng.usize(..14).min(rng.usize(9..11))]).collect();
    let (count, stride) = (b.param(Scalar::I64), b.param(Scalar::I64));
    let mut args = vec![Tensor::scalar(rng.i64(0..135)), Tensor::scalar([1i64, 2, -1][rng.usize(..3)])];
    let (values, indices) = (vec![count], vec![count]);
    let mut generator = Generator {
        rng,
        types: types.clone(),
        arrays: vec![],
        values,
        indices,
        stride,
        own: None,
        depth: 0,
        open_failure: false,
    };
    for ty in types.iter().copied() {
        let (scalar, input, output) = (b.param(ty), b.array(ty), b.array(ty));
        args.push(Tensor::from_const(generator.datum(ty)));
        args.extend([(); 2].map(|()| vector(ty, (0..LENGTH).map(|_| generator.datum(ty)))));
        b.give_array(ty, output.0, output.1, Some(args.len() - 1));
        generator.values.push(scalar);
        generator.arrays.push((input.0, output.0));
    }
    generator.scope(&mut b, &[], &types.repeat(4)).into_iter().for_each(|var| b.give(var));
    let built = b.finish();
    let expected = outcome(&Executable::interpreted(built.1.clone(), &resolve).unwrap(), &built, &args);
    assert!(!expected.as_ref().is_err_and(|message| message.contains("internal")), "{expected:?}");
    for isa in isas() {
        let actual = outcome(&native(&built, isa), &built, &args);
        if !(generator.open_failure && expected.is_err() && actual.is_err()) {
            assert_eq!(difference(&expected, &actual), None, "seed {seed}, {isa:?}");
        }
    }
    true
}

#[test]
fn random_programs() {
    // `QUICKCHECK_TESTS` asks for more.
    let tests: u64 = std::env::var("QUICKCHECK_TESTS").ok().and_then(|tests| tests.parse().ok()).unwrap_or(200);
    let mut check = QuickCheck::new().rng(Gen::from_size_and_seed(100, tests)).tests(tests).max_tests(tests);
    check.quickcheck((|seed: Seed| native_code_agrees(seed.0)) as fn(Seed) -> bool);
}

/// A smaller seed does not make a smaller program, so it is not shrunk.
#[derive(Clone, Debug)]
struct Seed(u64);

impl quickcheck::Arbitrary for Seed {
    fn arbitrary(generator: &mut Gen) -> Seed {
        Seed(u64::arbitrary(generator) ^ u64::arbitrary(generator).rotate_left(32))
    }
}
