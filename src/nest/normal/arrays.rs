//! Scalar replacement of small local arrays. The short loops that subscript one are unrolled.
//!
//! ```text
//! int p[2]; for k in 0..2: p[k] = a[k]; if p[0] > p[1] ...        p0 = a[0]; p1 = a[1]; if p0 > p1 ...
//! ```

use rustc_hash::{FxHashMap, FxHashSet};

use crate::nest::builder::Definition;
use crate::nest::{Access, Block, Builder, Copier, Loop, Poly, Stmt, prune};
use crate::schedule::loops::{self, Var};

/// The most elements of such an array, and the most statements that unrolling may add for it.
const ELEMENT_LIMIT: usize = 64;
const GROWTH_LIMIT: f64 = 700.0;
const TRIP_LIMIT: i128 = 64;
/// How many definitions are followed from a subscript to the indices that it is made of.
const DEPTH_LIMIT: usize = 12;

#[derive(Default)]
struct Replacer {
    copier: Copier,
    /// The number of elements of each array that is replaced.
    arrays: FxHashMap<Var, usize>,
    /// The indices of the loops that are unrolled.
    unrolled: FxHashSet<Var>,
    elements: FxHashMap<(Var, i128), Var>,
}

/// A copy of a closed block, if it has such an array.
pub(super) fn replace_by_scalars(b: &mut Builder, block: &Block) -> Option<Block> {
    let mut replacer: Replacer = Replacer::default();
    replacer.choose(b, block);
    let draft = (!replacer.arrays.is_empty()).then(|| b.draft(|b| replacer.block(b, block)))??;
    let yields: Vec<Var> = b.adopt(draft);
    let mut block: Block = b.finish(yields);
    prune(&mut block);
    Some(block)
}

/// Adds the indices that a variable is made of, if it is made of nothing else and their loops are short.
fn indices(b: &Builder, var: Var, found: &mut FxHashSet<Var>, depth: usize) -> Option<()> {
    let parts: Vec<Var> = match b.definition(var) {
        Definition::Index { lo, hi } if b.trips(lo, hi) <= TRIP_LIMIT as f64 => {
            found.insert(var);
            lo.atoms().chain(hi.atoms()).collect()
        }
        Definition::Expr(expr) => expr.operands().to_vec(),
        _ => return None,
    };
    parts.into_iter().try_for_each(|part| indices(b, part, found, depth.checked_sub(1)?))
}

/// How many statements there are once these loops are unrolled.
fn size(b: &Builder, stmts: &[Stmt], unrolled: &FxHashSet<Var>) -> f64 {
    let copies = |it: &Loop| if unrolled.contains(&it.index) { b.trips(&it.lo, &it.hi) } else { 1.0 };
    let inside = |stmt: &Stmt| stmt.blocks().iter().map(|block| size(b, &block.stmts, unrolled)).sum::<f64>();
    stmts.iter().map(|stmt| 1.0 + stmt.as_loop().map_or(1.0, copies) * inside(stmt)).sum()
}

impl Replacer {
    fn choose(&mut self, b: &Builder, block: &Block) {
        for (at, stmt) in block.stmts.iter().enumerate() {
            if let Stmt::Other(loops::Stmt::Slot(array, words)) = *stmt {
                self.consider(b, array, words as usize * 8 / b.array(array).elem.bytes(), &block.stmts[at + 1..]);
            }
            stmt.blocks().into_iter().for_each(|inner| self.choose(b, inner));
        }
    }

    fn consider(&mut self, b: &Builder, array: Var, count: usize, scope: &[Stmt]) -> Option<()> {
        let mut needed: FxHashSet<Var> = (count <= ELEMENT_LIMIT).then(FxHashSet::default)?;
        for stmt in scope.iter().flat_map(Stmt::all) {
            match stmt.access().filter(|access| access.array == array) {
                Some(access) => access.flat.atoms().try_for_each(|atom| indices(b, atom, &mut needed, DEPTH_LIMIT))?,
                None => (!stmt.operands().contains(&array)).then_some(())?,
            }
        }
        let is_needed = |repeated: &&Loop| needed.contains(&repeated.index) && repeated.test.is_none();
        let are_inside: bool =
            scope.iter().flat_map(Stmt::all).filter_map(Stmt::as_loop).filter(is_needed).count() == needed.len();
        needed.extend(&self.unrolled);
        (are_inside && size(b, scope, &needed) - size(b, scope, &FxHashSet::default()) <= GROWTH_LIMIT).then(|| {
            self.arrays.insert(array, count);
            self.unrolled = needed;
        })
    }

    fn key(&self, b: &Builder, access: &Access) -> Option<(Var, i128)> {
        Some((access.array, self.copier.poly(b, &access.flat).as_number()?))
    }

    fn values(&self, b: &mut Builder, keys: &[(Var, i128)]) -> Vec<Var> {
        keys.iter().map(|key| self.elements.get(key).copied().unwrap_or_else(|| b.zero(b.array(key.0).elem))).collect()
    }

    /// The elements that a statement may store, of the arrays that live on after it.
    fn stored(&self, stmt: &Stmt) -> Vec<(Var, i128)> {
        let mut arrays: Vec<Var> =
            stmt.all().filter_map(|it| if let Stmt::Store(at, _) = it { Some(at.array) } else { None }).collect();
        arrays.sort_unstable();
        arrays.dedup();
        arrays.retain(|array| self.arrays.contains_key(array) && !stmt.all().any(|it| it.results().contains(array)));
        arrays.into_iter().flat_map(|array| (0..self.arrays[&array] as i128).map(move |at| (array, at))).collect()
    }

    /// Copies a block, and gives its yields and then the values of some elements.
    fn yielding(&mut self, b: &mut Builder, block: &Block, keys: &[(Var, i128)]) -> Option<Vec<Var>> {
        let before: FxHashMap<(Var, i128), Var> = self.elements.clone();
        let yields: Vec<Var> = [self.block(b, block)?, self.values(b, keys)].concat();
        self.elements = before;
        Some(yields)
    }

    fn bind(&mut self, vars: Vec<Var>, keys: &[(Var, i128)], values: &[Var]) {
        self.elements.extend(keys.iter().copied().zip(values[vars.len()..].iter().copied()));
        self.copier.bind_all(vars, values);
    }

    fn block(&mut self, b: &mut Builder, block: &Block) -> Option<Vec<Var>> {
        for stmt in &block.stmts {
            let touches: bool = stmt.all().filter_map(Stmt::access).any(|it| self.arrays.contains_key(&it.array));
            match stmt {
                Stmt::Load(var, access) if touches => {
                    self.copier.bind(*var, self.values(b, &[self.key(b, access)?])[0])
                }
                Stmt::Store(access, var) if touches => {
                    _ = self.elements.insert(self.key(b, access)?, self.copier.value(*var))
                }
                Stmt::If(branch) if touches => {
                    let (keys, mut fails): (Vec<(Var, i128)>, bool) = (self.stored(stmt), false);
                    let results: Vec<Var> = b.branch(self.copier.value(branch.cond), branch.kind, |b, holds| {
                        let depth: usize = b.depth();
                        let yields: Option<Vec<Var>> = self.yielding(b, &branch.arms[usize::from(!holds)], &keys);
                        fails |= yields.is_none();
                        b.unwind(depth);
                        yields.unwrap_or_default()
                    });
                    (!fails).then(|| self.bind(branch.results.clone(), &keys, &results))?;
                }
                Stmt::Loop(repeated) if self.unrolled.contains(&repeated.index) => self.unroll(b, repeated)?,
                Stmt::Loop(repeated) if touches => self.repeat(b, repeated, &self.stored(stmt))?,
                _ => self.copier.stmt(b, stmt),
            }
        }
        Some(self.copier.values(&block.yields))
    }

    fn unroll(&mut self, b: &mut Builder, repeated: &Loop) -> Option<()> {
        let [lo, hi] = [&repeated.lo, &repeated.hi].map(|bound| self.copier.poly(b, bound).as_number());
        let mut carried: Vec<Var> = self.copier.values(&repeated.inits());
        for index in Some(lo?..hi?).filter(|range| range.end - range.start <= 2 * TRIP_LIMIT)? {
            self.copier.bind(repeated.index, b.number(&Poly::number(index)));
            self.copier.bind_all(repeated.carried.iter().map(|carried| carried.var), &carried);
            carried = self.block(b, &repeated.body)?;
        }
        self.copier.bind_all(repeated.results(), &carried);
        Some(())
    }

    /// Copies a loop, which also carries these elements.
    fn repeat(&mut self, b: &mut Builder, repeated: &Loop, keys: &[(Var, i128)]) -> Option<()> {
        let inits: Vec<Var> = [self.copier.values(&repeated.inits()), self.values(b, keys)].concat();
        let originals: Vec<Var> = repeated.carried.iter().map(|carried| carried.var).collect();
        let [lo, hi] = [&repeated.lo, &repeated.hi].map(|bound| self.copier.poly(b, bound));
        let (index, vars) = b.enter_loop(&lo, &hi, originals.iter().chain(&inits[originals.len()..]).copied());
        vars[originals.len()..].iter().zip(keys).for_each(|(&var, key)| b.set_name(var, &b.name(key.0)));
        self.copier.bind(repeated.index, index);
        self.bind(originals, keys, &vars);
        let test: Option<Block> = match &repeated.test {
            Some(test) => Some(self.block(b, test).map(|goes_on| b.split_off(goes_on))?),
            None => None,
        };
        let nexts: Vec<Var> = self.yielding(b, &repeated.body, keys)?;
        let copy: Loop = b.close_loop(index, [&vars, &inits, &nexts], test, repeated.marks.clone());
        let results: Vec<Var> = b.add(copy);
        self.bind(repeated.results(), keys, &results);
        Some(())
    }
}
