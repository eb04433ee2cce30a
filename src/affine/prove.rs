//! The prover: Fourier-Motzkin elimination, tightened to integers.
//!
//! A *fact* is a polynomial that is at least 0. Each product in one counts as a variable of its own.

use num_integer::Integer;

use super::{Atom, Poly, Product};

/// Past this many inequalities a proof is given up.
const ROW_LIMIT: usize = 300;

/// Whether no integers meet all of `facts`, together with those that `known` gives for each atom that turns up.
pub(crate) fn is_infeasible<A: Atom>(mut facts: Vec<Poly<A>>, mut known: impl FnMut(A) -> Vec<Poly<A>>) -> bool {
    let (mut seen, mut at): (Vec<A>, usize) = (Vec::new(), 0);
    while at < facts.len() && facts.len() < ROW_LIMIT {
        for atom in facts[at].atoms().collect::<Vec<A>>() {
            if !seen.contains(&atom) {
                seen.push(atom);
                facts.extend(known(atom));
            }
        }
        at += 1;
    }
    let mut products: Vec<&Product<A>> = facts.iter().flat_map(Poly::terms).map(|(product, _)| product).collect();
    let one: Product<A> = Product::new();
    products.push(&one);
    products.sort_unstable();
    products.dedup();
    let row = |fact: &Poly<A>| {
        let mut row: Vec<i128> = vec![0; products.len()];
        for (product, factor) in fact.terms() {
            row[products.partition_point(|other| *other < product)] = *factor;
        }
        row
    };
    eliminate(facts.iter().map(row).collect())
}

/// Each row is a constant and then the coefficients of a sum that is at least 0.
fn eliminate(mut rows: Vec<Vec<i128>>) -> bool {
    loop {
        rows.retain(|row| {
            row[0].unsigned_abs() < 1 << 80 && row[1..].iter().all(|factor| factor.unsigned_abs() < 1 << 40)
        });
        for row in &mut rows {
            match row[1..].iter().fold(0, |common: i128, factor| if common == 1 { 1 } else { common.gcd(factor) }) {
                0 if row[0] < 0 => return true,
                0 => row.clear(),
                1 => {}
                common => row.iter_mut().for_each(|factor| *factor = factor.div_euclid(common)),
            }
        }
        rows.retain(|row| !row.is_empty());
        rows.sort_unstable_by(|a, b| (&a[1..], a[0]).cmp(&(&b[1..], b[0])));
        rows.dedup_by(|weaker, kept| weaker[1..] == kept[1..]);
        let count = |column: usize, sign: i128| rows.iter().filter(|row| row[column].signum() == sign).count();
        let used = (1..rows.first().map_or(0, Vec::len)).filter(|&column| count(column, 0) < rows.len());
        let Some((pairs, column)) = used.map(|column| (count(column, 1) * count(column, -1), column)).min() else {
            return false;
        };
        if pairs + rows.len() > ROW_LIMIT {
            return false;
        }
        let (with, mut next): (Vec<Vec<i128>>, Vec<Vec<i128>>) = rows.into_iter().partition(|row| row[column] != 0);
        for low in with.iter().filter(|row| row[column] > 0) {
            for high in with.iter().filter(|row| row[column] < 0) {
                next.push(low.iter().zip(high).map(|(a, b)| a * -high[column] + b * low[column]).collect());
            }
        }
        rows = next;
    }
}
