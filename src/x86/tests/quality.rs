//! The shape of the code: what the hot loops hold, and what they do not.

use super::*;
use crate::ir::Prim;
use crate::runtime::builder::{Builder, at};
use crate::schedule::loops::{Address, Stmt, Var};

const F64: Scalar = Scalar::F64;

fn dot() -> Built {
    let mut b = Builder::new();
    let ((x, n), (y, _), zero) = (b.array(F64), b.array(F64), b.constant(Const::f64(0.0)));
    let sum = b.repeat(n, 4, &[(zero, Some(Prim::Add))], |b, i, sum| {
        let operands = [b.load(F64, at(x, i)), b.load(F64, at(y, i)), sum[0]];
        vec![b.prim(Prim::Fma, &operands)]
    });
    b.give(sum[0]);
    b.finish()
}

fn axpy() -> Built {
    let mut b = Builder::new();
    let (alpha, (x, n), (y, _)) = (b.param(F64), b.array(F64), b.array(F64));
    b.repeat(n, 4, &[], |b, i, _| {
        let operands = [alpha, b.load(F64, at(x, i)), b.load(F64, at(y, i))];
        let result = b.prim(Prim::Fma, &operands);
        b.push(Stmt::Store(at(y, i), result));
        vec![]
    });
    b.give_array(F64, y, n, Some(2));
    b.finish()
}

fn polynomial() -> Built {
    let mut b = Builder::new();
    let (a, n) = b.array(F64);
    let coefficients: Vec<Var> = (1..10).map(|k| b.constant(Const::f64(k.into()))).collect();
    let result = b.alloc(F64, n);
    b.repeat(n, 2, &[], |b, i, _| {
        let x = b.load(F64, at(a, i));
        let y = coefficients.iter().copied().reduce(|y, c| b.prim(Prim::Fma, &[y, x, c])).unwrap();
        b.push(Stmt::Store(at(result, i), y));
        vec![]
    });
    b.give_array(F64, result, n, None);
    b.finish()
}

/// A product of square matrices, in tiles of `rows` rows and `unroll` vectors.
fn tiles(rows: i64, unroll: u8) -> Built {
    let mut b = Builder::new();
    let (n, (left, size), (right, _), zero) =
        (b.param(Scalar::I64), b.array(F64), b.array(F64), b.constant(Const::f64(0.0)));
    let (result, height) = (b.alloc(F64, size), b.int(rows));
    let count = b.prim(Prim::Div, &[n, height]);
    let element = |b: &mut Builder, base: Var, row: Var, column: Var| -> Address {
        let start = b.prim(Prim::Mul, &[row, n]);
        at(base, b.prim(Prim::Add, &[start, column]))
    };
    b.repeat(count, 0, &[], |b, tile, _| {
        let top = b.prim(Prim::Mul, &[tile, height]);
        let rows: Vec<Var> = (0..rows).map(|row| b.int(row)).collect();
        let rows: Vec<Var> = rows.into_iter().map(|row| b.prim(Prim::Add, &[top, row])).collect();
        b.repeat(n, unroll, &[], |b, j, _| {
            let sums = b.repeat(n, 0, &vec![(zero, None); rows.len()], |b, k, sums| {
                let place = element(b, right, k, j);
                let y = b.load(F64, place);
                let step = |(&i, &sum): (&Var, &Var)| {
                    let place = element(b, left, i, k);
                    let x = b.load(F64, place);
                    b.prim(Prim::Fma, &[x, y, sum])
                };
                rows.iter().zip(sums).map(step).collect()
            });
            for (&i, sum) in rows.iter().zip(sums) {
                let place = element(b, result, i, j);
                b.push(Stmt::Store(place, sum));
            }
            vec![]
        })
    });
    b.give_array(F64, result, size, None);
    b.finish()
}

/// The instructions of the first loop that has no label inside.
fn hot_loop(built: &Built, isa: Isa) -> Vec<String> {
    let listing = compile(&built.1, isa).unwrap().listing();
    let lines: Vec<&str> = listing.lines().map(str::trim).collect();
    let closes = |head: usize| {
        let (label, rest) = (lines[head].strip_suffix(':')?, &lines[head + 1..]);
        let length = rest.iter().take_while(|line| !line.ends_with(':')).position(|line| line.ends_with(label))?;
        Some(rest[..=length].iter().map(|line| line.to_string()).collect())
    };
    (0..lines.len()).find_map(closes).unwrap_or_else(|| panic!("no loop in {listing}"))
}

/// Asserts that the hot loop has this many packed multiply-adds, at most `others` more instructions, and no spill.
fn assert_tight(built: &Built, isa: Isa, fused: usize, others: usize) {
    let (lines, register) = (hot_loop(built, isa), if isa == Isa::Avx2 { "ymm" } else { "zmm" });
    let count = lines.iter().filter(|line| line.starts_with("vfmadd") && line.contains(register)).count();
    let spills = lines.iter().any(|line| line.contains("rsp"));
    assert!(count == fused && lines.len() <= fused + others && !spills, "{}", lines.join("\n"));
}

#[test]
fn streaming_loops_hold_nothing_but_their_work() {
    for isa in [Isa::Avx2, Isa::Avx512] {
        assert_tight(&dot(), isa, 4, 4 + 3);
        assert_tight(&axpy(), isa, 4, 8 + 3);
        assert_tight(&polynomial(), isa, 16, 6 + 3);
    }
}

#[test]
fn register_tiles_stay_in_registers() {
    assert_tight(&tiles(6, 4), Isa::Avx512, 24, 4 + 6 + 5);
    assert_tight(&tiles(6, 2), Isa::Avx2, 12, 2 + 6 + 5);
    let matrix = vector(F64, (0..42 * 42).map(|k| Const::f64(f64::from(k).sin())));
    assert!(agree("tiles", &tiles(6, 4), &[vec![Tensor::scalar(42i64), matrix.clone(), matrix]])[0].is_ok());
}

#[test]
fn a_long_program_with_thousands_of_live_values() {
    let (mut b, mut rng) = (Builder::new(), fastrand::Rng::with_seed(1));
    let mut values = vec![b.param(F64), b.param(F64)];
    for step in 0..20_000 {
        let operands = [values[values.len() - 1], values[rng.usize(..values.len())]];
        let next = match step % 50 {
            0 => b.prim(Prim::Sin, &operands[..1]),
            1 => {
                let less = b.prim(Prim::Lt, &operands);
                let [then, otherwise] = operands.map(|operand| b.block(|b| vec![b.prim(Prim::Neg, &[operand])]));
                b.branch(less, then, otherwise)[0]
            }
            _ => b.prim([Prim::Add, Prim::Sub][step % 2], &operands),
        };
        values.push(next);
    }
    b.give(values[values.len() - 1]);
    let outcomes = agree("a long program", &b.finish(), &[vec![Tensor::scalar(0.3), Tensor::scalar(0.7)]]);
    assert!(outcomes[0].as_ref().unwrap()[0].get(0).as_f64().is_finite());
}
