//! The prover: the Omega test without its case splits, that is, Fourier-Motzkin elimination tightened to integers.
//!
//! A *fact* is a polynomial that is at least 0. Each product in one counts as a variable of its own. Whatever would
//! overflow is left out, which can only lose a proof.

use std::ops::Range;

use num_integer::Integer;

use super::{Atom, Poly, Product};

/// Past this many constraints, or variables, a proof is given up.
const ROW_LIMIT: usize = 300;
/// A larger constant may be one at which a polynomial saturated.
const CONSTANT_LIMIT: u128 = 1 << 100;
/// The prefix of a product of one atom.
const ONE: u32 = u32::MAX;

/// Whether no integers meet all of `facts`, together with those that `known` gives for each atom that turns up.
pub(crate) fn is_infeasible<A: Atom>(facts: Vec<Poly<A>>, mut known: impl FnMut(A) -> Vec<Poly<A>>) -> bool {
    let mut system: System<A> = System::default();
    facts.iter().for_each(|fact| system.assume(fact));
    system.describe(|system, atom| known(atom).iter().for_each(|fact| system.assume(fact)));
    system.refute()
}

/// A conjunction of constraints on integers.
#[derive(Clone)]
pub(super) struct System<A> {
    /// The variables. Each is the product of an earlier one, or [`ONE`], and an atom.
    columns: Vec<(u32, A)>,
    matrix: Matrix,
}

impl<A> Default for System<A> {
    fn default() -> Self {
        let matrix = Matrix { rows: Vec::with_capacity(32), cells: Vec::with_capacity(256), is_refuted: false };
        System { columns: Vec::with_capacity(32), matrix }
    }
}

impl<A: Atom> System<A> {
    /// Adds `fact >= 0`.
    pub fn assume(&mut self, fact: &Poly<A>) {
        self.constrain(fact.terms().iter().map(|(atoms, by)| (atoms.iter().copied(), *by)), [Some(0), None]);
    }

    /// Bounds a sum of products with coefficients. Two products count as the same variable if
    /// they list the same atoms in the same order.
    pub fn constrain(&mut self, sum: impl IntoIterator<Item = (impl IntoIterator<Item = A>, i128)>, bounds: Bounds) {
        let (start, mut constant): (usize, i128) = (self.matrix.cells.len(), 0);
        let added: Option<()> = sum.into_iter().try_for_each(|(atoms, by)| {
            let column: u32 = atoms.into_iter().fold(ONE, |prefix, atom| {
                let own: u32 = self.column(ONE, atom);
                if prefix == ONE { own } else { self.column(prefix, atom) }
            });
            if column == ONE {
                return (by.unsigned_abs() < CONSTANT_LIMIT).then(|| constant += by);
            }
            let cells: &mut Vec<Cell> = &mut self.matrix.cells;
            let at: usize = start + cells[start..].iter().take_while(|cell| cell.0 < column).count();
            match cells.get(at).filter(|cell| cell.0 == column) {
                Some(&(_, old)) if by == -i128::from(old) => drop(cells.remove(at)),
                Some(&(_, old)) => cells[at].1 = coefficient(by.checked_add(old.into())?)?,
                None if by == 0 => {}
                None => cells.insert(at, (column, coefficient(by)?)),
            }
            Some(())
        });
        match added.filter(|()| bounds != [None; 2]) {
            Some(()) => self.matrix.admit(start, bounds.map(|bound| bound?.checked_sub(constant))),
            None => self.matrix.cells.truncate(start),
        }
    }

    /// Has an atom turn up.
    pub fn mention(&mut self, atom: A) {
        self.column(ONE, atom);
    }

    fn column(&mut self, prefix: u32, atom: A) -> u32 {
        self.columns.iter().position(|column| *column == (prefix, atom)).unwrap_or_else(|| {
            self.columns.push((prefix, atom));
            self.columns.len() - 1
        }) as u32
    }

    /// Lets `describe` add what it knows of each atom that has turned up, or that does so meanwhile.
    pub fn describe(&mut self, mut describe: impl FnMut(&mut Self, A)) {
        for column in 0..ROW_LIMIT {
            match self.columns.get(column).filter(|_| !self.is_refuted() && self.matrix.rows.len() < ROW_LIMIT) {
                Some(&(ONE, atom)) => describe(self, atom),
                Some(_) => {}
                None => break,
            }
        }
    }

    /// Whether the constraints plainly contradict each other.
    pub fn is_refuted(&self) -> bool {
        self.matrix.is_refuted
    }

    /// Whether no integers meet the constraints.
    pub fn refute(mut self) -> bool {
        self.matrix.eliminate(self.columns.len(), |_| true);
        self.is_refuted()
    }

    /// Facts that follow from the constraints, and that have only the atoms to `keep`.
    pub fn project(mut self, keep: impl Fn(A) -> bool) -> Vec<Poly<A>> {
        let mut kept: Vec<Option<Product<A>>> = Vec::new();
        for &(prefix, atom) in &self.columns {
            let start: Option<Product<A>> = kept.get(prefix as usize).cloned().unwrap_or(Some(Product::new()));
            kept.push(start.filter(|_| keep(atom)).map(|start| start.into_iter().chain([atom]).collect()));
        }
        self.matrix.eliminate(kept.len(), |column| kept[column as usize].is_none());
        let facts = |row: &Row| {
            let cells = self.matrix.cells[row.cells.clone()].iter();
            let terms = cells.map(|&(column, by)| Some((kept[column as usize].clone()?, by.into())));
            let (sum, [low, high]): (Poly<A>, Bounds) = (Poly::sum(terms.collect::<Option<Vec<_>>>()?), row.bounds);
            Some([low.map(|low| sum.minus(&Poly::number(low))), high.map(|high| Poly::number(high).minus(&sum))])
        };
        self.matrix.rows.iter().filter_map(facts).flatten().flatten().collect()
    }

    /// `facts` without those that follow from the constraints and the rest.
    pub fn gist(&self, mut facts: Vec<Poly<A>>) -> Vec<Poly<A>> {
        facts.sort_by_key(|fact| fact.terms().len());
        for at in (0..facts.len()).rev() {
            let (fact, mut system): (Poly<A>, System<A>) = (facts.remove(at), self.clone());
            facts.iter().chain([&fact.scaled(-1).offset(-1)]).for_each(|other| system.assume(other));
            if !system.refute() {
                facts.insert(at, fact);
            }
        }
        facts
    }
}

/// A variable and its coefficient, which is neither 0 nor `i64::MIN`.
type Cell = (u32, i64);
/// The least and the greatest value of a sum, where it has one.
type Bounds = [Option<i128>; 2];

fn coefficient(value: i128) -> Option<i64> {
    i64::try_from(value).ok().filter(|&value| value != i64::MIN)
}

/// Bounds on `by` times a sum that has these.
fn scaled([low, high]: Bounds, by: i64) -> Bounds {
    let times = |bound: Option<i128>| if by == 1 { bound } else { bound?.checked_mul(by.into()) };
    if by < 0 { [times(high), times(low)] } else { [times(low), times(high)] }
}

/// Bounds on a sum. Its cells are sorted by variable and have no common divisor, and the first is positive. So
/// parallel constraints share a row, and an equation is a row whose bounds meet.
#[derive(Clone)]
struct Row {
    cells: Range<usize>,
    hash: u64,
    bounds: Bounds,
}

/// A sparse matrix. The cells of the rows that are gone stay where they are.
#[derive(Clone)]
struct Matrix {
    rows: Vec<Row>,
    cells: Vec<Cell>,
    is_refuted: bool,
}

/// The rows that have a variable.
#[derive(Clone, Copy, Default)]
struct Usage {
    rows: usize,
    /// How many bound it from below and from above, and whether one of those has a coefficient other than 1.
    counts: [usize; 2],
    is_steep: [bool; 2],
}

impl Matrix {
    /// Makes a row of the cells from `start` on.
    fn admit(&mut self, start: usize, mut bounds: Bounds) {
        let (older, cells) = self.cells.split_at_mut(start);
        let Some(&(_, first)) = cells.first() else {
            self.is_refuted |= bounds[0].is_some_and(|low| low > 0) || bounds[1].is_some_and(|high| high < 0);
            return;
        };
        let common: i64 =
            cells.iter().fold(first.abs(), |common, cell| if common == 1 { 1 } else { common.gcd(&cell.1) });
        if common > 1 {
            cells.iter_mut().for_each(|cell| cell.1 /= common);
            let by: i128 = common.into();
            bounds = [bounds[0].map(|low| Integer::div_ceil(&low, &by)), bounds[1].map(|high| high.div_euclid(by))];
        }
        if first < 0 {
            cells.iter_mut().for_each(|cell| cell.1 = -cell.1);
            bounds = scaled(bounds, -1);
        }
        let mix =
            |hash: u64, &(column, by): &Cell| (hash ^ u64::from(column) << 32 ^ by as u64).wrapping_mul(0x9e37_79b9);
        let hash: u64 = cells.iter().fold(0, mix);
        match self.rows.iter_mut().find(|row| row.hash == hash && older[row.cells.clone()] == *cells) {
            Some(row) => {
                let [low, high]: Bounds = row.bounds;
                bounds = [low.max(bounds[0]), high.into_iter().chain(bounds[1]).min()];
                row.bounds = bounds;
                self.cells.truncate(start);
            }
            None => self.rows.push(Row { cells: start..self.cells.len(), hash, bounds }),
        }
        self.is_refuted |= matches!(bounds, [Some(low), Some(high)] if low > high);
    }

    /// Adds the row `p * x + q * y`.
    fn combine(&mut self, (p, x): (i64, &Row), (q, y): (i64, &Row)) {
        let (ours, theirs): (Bounds, Bounds) = (scaled(x.bounds, p), scaled(y.bounds, q));
        let bounds: Bounds = [0, 1].map(|side| ours[side]?.checked_add(theirs[side]?));
        if bounds == [None, None] {
            return;
        }
        let (start, mut i, mut j): (usize, usize, usize) = (self.cells.len(), x.cells.start, y.cells.start);
        while i < x.cells.end || j < y.cells.end {
            let cell = |at: usize, row: &Row| if at < row.cells.end { self.cells[at] } else { (ONE, 0) };
            let (a, b): (Cell, Cell) = (cell(i, x), cell(j, y));
            let column: u32 = a.0.min(b.0);
            let part = |by: i64, cell: Cell| if cell.0 == column { i128::from(by) * i128::from(cell.1) } else { 0 };
            (i, j) = (i + usize::from(a.0 == column), j + usize::from(b.0 == column));
            match coefficient(part(p, a) + part(q, b)) {
                Some(0) => {}
                Some(by) => self.cells.push((column, by)),
                None => return self.cells.truncate(start),
            }
        }
        self.admit(start, bounds);
    }

    /// Moves the rows that have a variable to `taken`, each with its coefficient.
    fn take(&mut self, column: u32, taken: &mut Vec<(i64, Row)>) {
        taken.clear();
        self.rows.retain(|row| {
            let cell: Option<&Cell> = self.cells[row.cells.clone()].iter().find(|cell| cell.0 == column);
            cell.map(|&(_, by)| taken.push((by, row.clone()))).is_none()
        });
    }

    /// The equation with the least coefficient of a variable that `goes`, and then with the fewest such variables: that
    /// cell, and whether it is the only one. Each substitution lowers one of the two, or removes a variable.
    fn equation(&self, goes: &impl Fn(u32) -> bool) -> Option<(Cell, bool, Row)> {
        let equations = self.rows.iter().filter(|row| row.bounds[0].is_some() && row.bounds[0] == row.bounds[1]);
        let least = equations.filter_map(|row| {
            let cells = || self.cells[row.cells.clone()].iter().copied().filter(|cell| goes(cell.0));
            Some((cells().min_by_key(|cell| cell.1.abs())?, cells().count(), row))
        });
        let (cell, count, row) = least.min_by_key(|(cell, count, _)| (cell.1.abs(), *count))?;
        Some((cell, count == 1, row.clone()))
    }

    /// Solves an equation for a variable, if that is the last or its coefficient is 1 or -1. Otherwise it is a step of
    /// Euclid's algorithm: `3x + 7y = 1` is `3x' + y = 1` with `x = x' - 2y`.
    fn substitute(&mut self, ((column, by), is_last, mut equation): (Cell, bool, Row), taken: &mut Vec<(i64, Row)>) {
        if by.abs() > 1 && !is_last {
            let start: usize = self.cells.len();
            for at in equation.cells {
                let (other, factor): Cell = self.cells[at];
                self.cells.extend((other != column).then_some((other, factor / by.abs())));
            }
            equation = Row { cells: start..self.cells.len(), hash: 0, bounds: [Some(0); 2] };
        }
        let scale: i64 = if is_last { by.abs() } else { 1 };
        self.take(column, taken);
        taken.iter().for_each(|(factor, row)| self.combine((scale, row), (-factor * by.signum(), &equation)));
    }

    /// The variable to eliminate next. One that is in a single row, or bounded on one side only, can meet all its rows,
    /// so those go at once.
    fn pivot(&mut self, usages: &mut [Usage], goes: &impl Fn(u32) -> bool) -> Option<u32> {
        loop {
            usages.fill(Usage::default());
            for row in &self.rows {
                for &(column, by) in self.cells[row.cells.clone()].iter().filter(|cell| goes(cell.0)) {
                    let usage: &mut Usage = &mut usages[column as usize];
                    usage.rows += 1;
                    for side in 0..2 {
                        let is_bound: bool = row.bounds[side ^ usize::from(by < 0)].is_some();
                        usage.counts[side] += usize::from(is_bound);
                        usage.is_steep[side] |= is_bound && by.abs() > 1;
                    }
                }
            }
            let is_free = |cell: &Cell| {
                matches!(
                    usages[cell.0 as usize],
                    Usage { rows: 1, .. } | Usage { counts: [0, _] | [_, 0], rows: 2.., .. }
                )
            };
            let before: usize = self.rows.len();
            self.rows.retain(|row| !self.cells[row.cells.clone()].iter().any(is_free));
            if self.rows.len() == before {
                break;
            }
        }
        // Elimination loses nothing about integers if all the coefficients on one side are 1.
        let rank = |(column, &Usage { counts: [below, above], is_steep, .. }): (usize, &Usage)| {
            let fits: bool = below * above > 0 && below * above + self.rows.len() <= ROW_LIMIT;
            fits.then(|| (is_steep == [true; 2], (below - 1) * (above - 1), column as u32))
        };
        usages.iter().enumerate().filter_map(rank).min().map(|(_, _, column)| column)
    }

    /// Eliminates as many as it can of the variables for which `goes` holds.
    fn eliminate(&mut self, width: usize, goes: impl Fn(u32) -> bool) {
        let (mut usages, mut taken): (Vec<Usage>, Vec<(i64, Row)>) = (vec![Usage::default(); width], Vec::new());
        while !self.is_refuted {
            if let Some(equation) = self.equation(&goes) {
                self.substitute(equation, &mut taken);
                continue;
            }
            let Some(column) = self.pivot(&mut usages, &goes) else { return };
            self.take(column, &mut taken);
            for (at, (p, x)) in taken.iter().enumerate() {
                taken[..at].iter().for_each(|(q, y)| self.combine((q.abs(), x), (-p * q.signum(), y)));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const REACH: i128 = 3;

    /// `constant + factors[0] * x0 + factors[1] * x1 + ...`
    fn linear(constant: i128, factors: &[i128]) -> Poly<usize> {
        let terms = factors.iter().enumerate().map(|(atom, &by)| Poly::atom(atom).scaled(by));
        terms.fold(Poly::number(constant), |sum, term| sum.plus(&term))
    }

    fn refutes(facts: &[(i128, &[i128])]) -> bool {
        is_infeasible(facts.iter().map(|&(constant, factors)| linear(constant, factors)).collect(), |_| Vec::new())
    }

    fn has_solution(facts: &[Poly<usize>], rank: u32) -> bool {
        let side: i128 = 2 * REACH + 1;
        (0..side.pow(rank)).any(|point| {
            let at = |&atom: &usize| point / side.pow(atom as u32) % side - REACH;
            let value = |fact: &Poly<usize>| -> i128 {
                fact.terms().iter().map(|(atoms, by)| by * atoms.iter().map(at).product::<i128>()).sum()
            };
            facts.iter().all(|fact| value(fact) >= 0)
        })
    }

    #[test]
    fn agrees_with_enumeration() {
        let (mut random, mut empty, mut proved) = (fastrand::Rng::with_seed(1), 0, 0);
        for case in 0..6000 {
            // One case in three has products, or coefficients that overflow. Those need only be sound.
            let (rank, is_plain): (usize, bool) = (random.usize(1..=4), case % 3 > 0);
            let mut facts: Vec<Poly<usize>> = Vec::new();
            for _ in 0..random.usize(1..=6) {
                let scale: i128 = if is_plain { 1 } else { 1 << [0, 0, 30, 60, 61, 90][random.usize(..6)] };
                let mut number = |most: i128| random.i128(-most..=most) * scale + random.i128(0..=scale.min(2) - 1);
                let factors: Vec<i128> = (0..rank).map(|atom| number([1, 2, 5][(case / 3 + atom) % 3])).collect();
                let mut fact: Poly<usize> = linear(number(6), &factors);
                if !is_plain && random.bool() {
                    fact = fact.plus(&Poly::atom(random.usize(..rank)).times(&Poly::atom(random.usize(..rank))));
                }
                facts.extend((random.usize(..4) == 0).then(|| fact.scaled(-1).offset(random.i128(0..=1))));
                facts.push(fact);
            }
            let in_reach = |atom: usize| [1, -1].map(|sign| Poly::atom(atom).scaled(sign).offset(REACH)).to_vec();
            let (is_proved, is_empty) = (is_infeasible(facts.clone(), in_reach), !has_solution(&facts, rank as u32));
            assert!(is_empty || !is_proved, "{facts:?} has a solution");
            empty += usize::from(is_plain && is_empty);
            proved += usize::from(is_plain && is_proved);
        }
        assert!(empty > 1000 && proved * 100 >= empty * 97, "{proved} of {empty} were proved");
    }

    #[test]
    fn equations_are_solved_in_integers() {
        // x = 2y and x = 2z + 1
        assert!(refutes(&[(0, &[1, -2]), (0, &[-1, 2]), (-1, &[1, 0, -2]), (1, &[-1, 0, 2])]));
        // 3x = 5y and 1 <= x <= 4, but not 1 <= x <= 5
        assert!(refutes(&[(0, &[3, -5]), (0, &[-3, 5]), (-1, &[1]), (4, &[-1])]));
        assert!(!refutes(&[(0, &[3, -5]), (0, &[-3, 5]), (-1, &[1]), (5, &[-1])]));
    }

    #[test]
    fn equations_without_a_unit_coefficient_are_projected() {
        // 2x + 2y = p and 2x + 4y = q, with y >= 1
        let mut system: System<usize> = System::default();
        for sum in [linear(0, &[2, 2, -1]), linear(0, &[2, 4, 0, -1])] {
            [sum.scaled(-1), sum].iter().for_each(|fact| system.assume(fact));
        }
        system.assume(&linear(-1, &[0, 1]));
        assert_eq!(system.project(|atom| atom >= 2), [linear(-2, &[0, 0, -1, 1])]);
    }

    #[test]
    fn constants_may_pass_64_bits() {
        assert!(refutes(&[(-(1 << 70), &[1 << 32, 1]), (1 << 32, &[-1]), (1 << 32, &[0, -1])]));
    }
}
