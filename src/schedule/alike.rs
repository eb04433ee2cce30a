//! Whether two loops over one range touch the same elements in the same iteration.

use rustc_hash::FxHashMap;

use super::loops::{Address, Block, Expr, Loop, Stmt, Var};
use super::memory::Classes;

/// How many definitions one comparison may follow.
const FUEL: u32 = 400;

/// A load or a store, with the loops between it and the outer one.
struct Touch<'a> {
    address: Address,
    writes: bool,
    is_certain: bool,
    nest: Vec<&'a Loop>,
}

#[derive(Default)]
struct Survey<'a> {
    exprs: FxHashMap<Var, &'a Expr>,
    touches: Vec<Touch<'a>>,
    /// Whether the class is used in any other way.
    escapes: bool,
}

/// Whether each iteration of `second` touches, of a class, only elements that the same iteration of `first` writes.
/// If `first` is independent, no other of its iterations touches those.
pub(super) fn follows(first: &Loop, second: &Loop, class: Var, classes: &Classes) -> bool {
    let mut survey: Survey = Survey::default();
    survey.add(&first.body, &mut Vec::new(), true, class, classes);
    let stores: Vec<Touch> = survey.touches.drain(..).filter(|touch| touch.writes && touch.is_certain).collect();
    survey.add(&second.body, &mut Vec::new(), true, class, classes);
    let is_covered = |touch: &Touch, store: &Touch| {
        let mut pairs: Vec<[Var; 2]> = vec![[first.index, second.index]];
        for (ours, theirs) in store.nest.iter().zip(&touch.nest) {
            let bounds: [[Var; 2]; 2] = [[ours.lo, theirs.lo], [ours.hi, theirs.hi]];
            if ours.step == theirs.step && bounds.iter().all(|&pair| survey.are_equal(pair, &pairs, &mut { FUEL })) {
                pairs.push([ours.index, theirs.index]);
            }
        }
        // A store in a loop that has no partner might never run.
        pairs.len() > store.nest.len() && survey.are_same(&store.address, &touch.address, &pairs, &mut { FUEL })
    };
    !survey.escapes && survey.touches.iter().all(|touch| stores.iter().take(8).any(|store| is_covered(touch, store)))
}

impl<'a> Survey<'a> {
    fn add(&mut self, block: &'a Block, nest: &mut Vec<&'a Loop>, is_certain: bool, class: Var, classes: &Classes) {
        for stmt in &block.stmts {
            match stmt {
                Stmt::Let(var, expr) => _ = self.exprs.insert(*var, expr),
                Stmt::Load(_, address) | Stmt::Store(address, _) if classes.class(address.base) == class => {
                    let writes: bool = matches!(stmt, Stmt::Store(..));
                    let address: Address = match (*address, self.exprs.get(&address.base)) {
                        (Address { index: None, offset: 0, .. }, Some(&&Expr::Pointer(element, _))) => element,
                        (address, _) => address,
                    };
                    self.touches.push(Touch { address, writes, is_certain, nest: nest.clone() });
                }
                Stmt::Loop(inner) => {
                    nest.push(inner);
                    let is_certain: bool = is_certain && inner.test.is_none();
                    stmt.blocks().into_iter().for_each(|block| self.add(block, nest, is_certain, class, classes));
                    nest.pop();
                }
                Stmt::If(_) => stmt.blocks().into_iter().for_each(|arm| self.add(arm, nest, false, class, classes)),
                _ => self.escapes |= stmt.operands().into_iter().any(|operand| classes.class(operand) == class),
            }
        }
    }

    fn are_same(&self, a: &Address, b: &Address, pairs: &[[Var; 2]], fuel: &mut u32) -> bool {
        let indices: bool = match (a.index, b.index) {
            (Some(a), Some(b)) => self.are_equal([a, b], pairs, fuel),
            (a, b) => a == b,
        };
        indices && a.offset == b.offset && self.are_equal([a.base, b.base], pairs, fuel)
    }

    /// Whether two values are equal where the indices of each pair are.
    fn are_equal(&self, pair @ [a, b]: [Var; 2], pairs: &[[Var; 2]], fuel: &mut u32) -> bool {
        *fuel = fuel.saturating_sub(1);
        match (self.exprs.get(&a), self.exprs.get(&b)) {
            _ if a == b || pairs.contains(&pair) => true,
            _ if *fuel == 0 => false,
            (Some(Expr::Pointer(a, ours)), Some(Expr::Pointer(b, theirs))) => {
                ours == theirs && self.are_same(a, b, pairs, fuel)
            }
            (Some(Expr::Prim(ours, a)), Some(Expr::Prim(theirs, b))) if ours == theirs => {
                a.iter().zip(b).all(|(&a, &b)| self.are_equal([a, b], pairs, fuel))
                    || (ours.commutes()
                        && [[a[0], b[1]], [a[1], b[0]]].iter().all(|&it| self.are_equal(it, pairs, fuel)))
            }
            _ => false,
        }
    }
}
