//! Delinearization: splits flat subscripts back into axes.
//!
//! `a[i * lda + k]` is `a[i][k]` if all the values that stand where `k` does lie less than `lda` apart. Then two
//! accesses touch one element just when they agree on both axes.

use rustc_hash::FxHashMap;

use super::{Touch, touches};
use crate::nest::{Builder, Loop, Poly, Stmt};
use crate::schedule::loops::Var;
use num_integer::Integer;

/// The most axes, and the most bounds that the test for one of them compares.
const RANK_LIMIT: usize = 6;
const TEST_LIMIT: usize = 16;

/// Gives axes to the accesses of each array that the loop in hand writes, and adds the tests that this takes.
pub(crate) fn split_axes(b: &mut Builder, repeated: &mut Loop, tests: &mut Vec<Var>) {
    let all: Vec<Touch> = touches(repeated);
    let mut written: Vec<Var> = all.iter().filter(|touch| touch.writes).map(|touch| touch.access.array).collect();
    written.sort_unstable();
    written.dedup();
    let mut axes: FxHashMap<(Var, Poly), Vec<Poly>> = FxHashMap::default();
    for array in written {
        let own = all.iter().filter(|touch| touch.access.array == array);
        let mut flats: Vec<Poly> = own.map(|touch| touch.access.flat.clone()).collect();
        flats.sort_unstable();
        flats.dedup();
        let (mut rests, mut subscripts): (Vec<Poly>, Vec<Vec<Poly>>) = (flats.clone(), vec![Vec::new(); flats.len()]);
        for stride in strides(b, array, &flats) {
            let mut own: Vec<Var> = Vec::new();
            let Some(parts) = divide(b, &rests, &stride, &mut own) else { continue };
            tests.extend(own);
            for ((quotient, remainder), (rest, subscripts)) in
                parts.into_iter().zip(rests.iter_mut().zip(&mut subscripts))
            {
                subscripts.push(quotient);
                *rest = remainder;
            }
        }
        for ((flat, rest), mut subscripts) in flats.into_iter().zip(rests).zip(subscripts) {
            subscripts.extend((!subscripts.is_empty()).then_some(rest));
            axes.insert((array, flat), subscripts);
        }
    }
    repeated.for_each_mut(&mut |stmt| {
        if let Stmt::Load(_, access) | Stmt::Store(access, _) = stmt {
            access.axes = axes.get(&(access.array, access.flat.clone())).cloned().unwrap_or_default();
        }
    });
}

/// The declared strides, and the invariants by which moving atoms are multiplied, longest first.
fn strides(b: &Builder, array: Var, flats: &[Poly]) -> Vec<Poly> {
    let slopes = flats
        .iter()
        .flat_map(|flat| flat.atoms().filter(|&atom| !b.in_scope(atom)).filter_map(|atom| flat.slope(atom)));
    let primitive = |slope: Poly| {
        let common: i128 = slope.terms().iter().fold(0, |common: i128, (_, factor)| common.gcd(factor));
        let common: i128 = common * slope.leading()?.1.signum();
        Some(Poly::sum(slope.terms().iter().map(|(atoms, factor)| (atoms.clone(), factor / common))))
    };
    let mut strides: Vec<Poly> =
        slopes.filter(|slope| slope.degree() > 0 && b.is_invariant(slope)).filter_map(primitive).collect();
    // `((q * nz + z) * ny + y) * nx` has an axis for a constant `q` too.
    let planes = flats.iter().flat_map(Poly::terms).map(|(atoms, _)| Poly::sum([(atoms.clone(), 1)]));
    let is_plane = |plane: &Poly| {
        b.is_invariant(plane)
            && strides
                .iter()
                .all(|stride| plane.degree() > stride.degree() && plane.divided(stride).1 == Poly::default())
    };
    let planes: Vec<Poly> = planes.filter(|plane| !strides.is_empty() && is_plane(plane)).collect();
    let differs = |plane: &Poly| flats.iter().any(|flat| flat.divided(plane).0 != flats[0].divided(plane).0);
    strides.extend(planes.into_iter().filter(differs));
    strides.extend(b.array(array).strides.iter().map(|&stride| Poly::number(stride)).filter(|it| it.constant() > 1));
    strides.sort_by(|x, y| b.estimate(y).total_cmp(&b.estimate(x)).then((y.degree(), y).cmp(&(x.degree(), x))));
    strides.dedup();
    strides.truncate(RANK_LIMIT - 1);
    strides
}

/// Each of `flats` as `quotient * stride + rest`, if all the rests lie less than `stride` apart where `tests` hold.
fn divide(b: &mut Builder, flats: &[Poly], stride: &Poly, tests: &mut Vec<Var>) -> Option<Vec<(Poly, Poly)>> {
    let in_row = |rest: &Poly| vec![rest.clone(), stride.minus(rest).offset(-1)];
    let mut shifts: FxHashMap<Poly, i128> = FxHashMap::default();
    let mut part = |flat: &Poly| {
        let (quotient, rest): (Poly, Poly) = flat.divided(stride);
        // `a[i * n + n - 1 - j]` is in row `i`, although division says `i + 1`.
        let shift: i128 = *shifts.entry(rest.clone()).or_insert_with(|| {
            let mut choices: [i128; 3] = [0, 1, -1];
            choices.sort_by_key(|shift| (rest.constant() + shift * stride.as_number().unwrap_or(0)).abs());
            let shifted = |shift: &i128| in_row(&rest.plus(&stride.scaled(*shift)));
            let proved = choices.into_iter().find(|shift| shifted(shift).iter().all(|goal| b.proves(goal)));
            proved.or_else(|| choices.into_iter().find(|shift| !b.refutes(shifted(shift), &[]))).unwrap_or(0)
        });
        (quotient.offset(-shift), rest.plus(&stride.scaled(shift)))
    };
    let parts: Vec<(Poly, Poly)> = flats.iter().map(&mut part).collect();
    let mut rests: Vec<Poly> = parts.iter().map(|(_, rest)| rest.clone()).collect();
    rests.sort_unstable();
    rests.dedup();
    if !rests.iter().flat_map(in_row).all(|goal| b.proves(&goal)) {
        let (highs, lows): (Vec<Poly>, Vec<Poly>) =
            (b.upper_bounds(rests.clone(), tests)?, b.lower_bounds(rests, tests)?);
        (highs.len() * lows.len() <= TEST_LIMIT).then_some(())?;
        for goal in highs.iter().flat_map(|high| lows.iter().map(move |low| stride.minus(high).plus(low).offset(-1))) {
            // A declared row is seldom left, whatever size is guessed.
            if stride.degree() == 0 && b.is_guess(&goal) { b.demand(&goal, tests) } else { b.require(&goal, tests) }?;
        }
    }
    Some(parts)
}
