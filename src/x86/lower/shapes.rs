//! How each variable of a vector loop differs from lane to lane, and so how many lanes there are.

use rustc_hash::{FxHashMap, FxHashSet};

use super::control::is_innermost;
use crate::ir::{Prim, Scalar};
use crate::schedule::loops::{Address, Block, Expr, If, Loop, Stmt, Var};
use crate::x86::Isa;

/// After this many rounds, all carried values are taken to vary, so that the time stays linear.
const ROUND_LIMIT: usize = 4;
/// About how many instructions are worth a branch around them.
const WORTH_A_BRANCH: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Shape {
    /// The same in every lane.
    Uniform,
    /// An integer that grows by the same amount from each lane to the next.
    Linear,
    Varying,
}

impl Shape {
    pub fn of_prim(prim: Prim, args: &[Shape]) -> Shape {
        match (prim, args) {
            (Prim::Add | Prim::Sub | Prim::Neg, _) => args.iter().copied().fold(Shape::Uniform, Shape::max),
            (Prim::Mul | Prim::Shl, &[shape, Shape::Uniform]) | (Prim::Mul, &[Shape::Uniform, shape]) => shape,
            _ => Shape::mixed(args.iter().copied()),
        }
    }

    /// An integer stays linear as long as it only loses upper bits.
    pub fn converted(self, from: Scalar, to: Scalar) -> Shape {
        if to.is_int() && (4..=from.bytes()).contains(&to.bytes()) { self } else { Shape::mixed([self]) }
    }

    /// The shape of any function of such values.
    pub fn mixed(shapes: impl IntoIterator<Item = Shape>) -> Shape {
        if shapes.into_iter().all(|shape| shape == Shape::Uniform) { Shape::Uniform } else { Shape::Varying }
    }
}

/// What is known of a vector loop before it is lowered. A variable may turn out to have a lower shape.
pub(super) struct Plan {
    /// Of the variables that the loop defines.
    shapes: FxHashMap<Var, Shape>,
    /// The indices of the inner loops that lanes may leave at different times.
    divergent: FxHashSet<Var>,
    /// The bytes in the widest element that a vector holds: 4 or 8.
    pub widest: u8,
    /// Variables from outside that multiply the index in an address. Where they are 1, the lanes may be adjacent.
    pub strides: Vec<Var>,
    /// Whether it loads from computed positions.
    pub gathers: bool,
    /// As [`delays`](super::delay::delays) gives them.
    pub delays: Vec<(usize, usize)>,
    /// The positions that [each lane computes by itself](super::gather).
    pub by_lane: FxHashSet<Var>,
    /// The variables that serve only as positions, and that no vector holds.
    pub unheld: FxHashSet<Var>,
}

impl Plan {
    /// `None` if the loop must stay scalar.
    pub fn new(repeat: &Loop, types: &[Scalar], isa: Isa) -> Option<Plan> {
        let plan: Plan = Plan::without(repeat, types, Default::default())?;
        let positions: [FxHashSet<Var>; 2] = match isa {
            Isa::Avx2 if repeat.is_filter => [FxHashSet::default(), super::filter::positions(repeat)],
            Isa::Avx2 if repeat.step == 1 && is_innermost(repeat) => {
                super::gather::positions(&repeat.body, &plan, types)
            }
            _ => Default::default(),
        };
        if positions.iter().all(FxHashSet::is_empty) { Some(plan) } else { Plan::without(repeat, types, positions) }
    }

    fn without(repeat: &Loop, types: &[Scalar], [by_lane, unheld]: [FxHashSet<Var>; 2]) -> Option<Plan> {
        use Prim::{Add, And, Greater, Lesser, Max, Min, Mul, Or, Xor};
        let reduces = |prim: Prim| matches!(prim, Add | Mul | Min | Max | Lesser | Greater | And | Or | Xor);
        let delays: Vec<(usize, usize)> =
            if repeat.is_filter { Vec::new() } else { super::delay::delays(repeat, types)? };
        let is_free: bool = repeat.carried.iter().all(|carried| carried.reduction.is_none_or(reduces));
        if repeat.test.is_some() || !is_free || (repeat.step != 1 && !delays.is_empty()) {
            return None;
        }
        let plan: Plan = Plan {
            shapes: Default::default(),
            divergent: Default::default(),
            widest: 4,
            strides: Vec::new(),
            gathers: false,
            delays,
            by_lane,
            unheld,
        };
        let mut analysis: Analysis<'_> =
            Analysis { plan, types, factors: Default::default(), round: 0, settled: false };
        analysis.set(repeat.index, Shape::Linear);
        repeat.carried.iter().for_each(|carried| analysis.set(carried.var, Shape::Varying));
        while !std::mem::replace(&mut analysis.settled, true) {
            analysis.block(&repeat.body)?;
            analysis.round += 1;
        }
        analysis.plan.strides.sort();
        analysis.plan.strides.dedup();
        Some(analysis.plan)
    }

    pub fn shape(&self, var: Var) -> Shape {
        self.shapes.get(&var).copied().unwrap_or(Shape::Uniform)
    }

    /// Whether a variable is defined before the loop.
    pub fn is_outside(&self, var: Var) -> bool {
        !self.shapes.contains_key(&var)
    }

    pub fn diverges(&self, repeat: &Loop) -> bool {
        self.divergent.contains(&repeat.index)
    }

    fn of_address(&self, address: &Address) -> Shape {
        self.shape(address.base).max(address.index.map_or(Shape::Uniform, |index| self.shape(index)))
    }

    /// Whether `block` must be skipped when no lane is active, because what is uniform in it runs as scalar code and
    /// can fault, or had better be, because it is long.
    pub fn wants_guard(&self, block: &Block) -> bool {
        self.weight(block) >= WORTH_A_BRANCH
    }

    fn weight(&self, block: &Block) -> usize {
        let own =
            |stmt: &Stmt| match stmt {
                Stmt::Let(_, Expr::Const(_)) => 0,
                Stmt::Let(_, Expr::Prim(prim, _)) if prim.is_libm() => WORTH_A_BRANCH,
                Stmt::Let(var, Expr::Prim(Prim::Div | Prim::Rem | Prim::Sqrt, _)) => {
                    if self.shape(*var) == Shape::Uniform { WORTH_A_BRANCH } else { WORTH_A_BRANCH / 2 }
                }
                Stmt::Let(..) => 1,
                Stmt::Load(_, address) | Stmt::Store(address, _) => match self.of_address(address) {
                    Shape::Linear => 2,
                    Shape::Uniform | Shape::Varying => WORTH_A_BRANCH,
                },
                // A branch that all lanes take alike is a jump, whose arms no test of their own guards.
                Stmt::If(branch) if self.shape(branch.cond) != Shape::Uniform && is_light(branch) => {
                    1 + self.weight(&branch.then) + self.weight(&branch.otherwise)
                }
                _ => WORTH_A_BRANCH,
            };
        block.stmts.iter().map(own).sum()
    }
}

/// Whether a branch only loads and computes.
fn is_light(branch: &If) -> bool {
    branch.then.stmts.iter().chain(&branch.otherwise.stmts).all(|stmt| !matches!(stmt, Stmt::Store(..)))
}

/// Raises shapes from uniform until nothing changes.
struct Analysis<'a> {
    plan: Plan,
    types: &'a [Scalar],
    /// For a linear variable, a variable from outside that its stride is a multiple of.
    factors: FxHashMap<Var, Var>,
    round: usize,
    settled: bool,
}

impl Analysis<'_> {
    fn ty(&self, var: Var) -> Scalar {
        self.types[var.0 as usize]
    }

    fn set(&mut self, var: Var, shape: Shape) {
        let shape: Shape = shape.max(self.plan.shape(var));
        self.plan.shapes.insert(var, shape);
        if shape == Shape::Varying && !self.plan.unheld.contains(&var) {
            self.hold(var);
        }
    }

    /// Notes that a vector holds `var`.
    fn hold(&mut self, var: Var) {
        self.plan.widest = self.plan.widest.max(self.ty(var).bytes() as u8);
    }

    fn mixed(&self, vars: impl IntoIterator<Item = Var>) -> Shape {
        Shape::mixed(vars.into_iter().map(|var| self.plan.shape(var)))
    }

    fn factor(&self, vars: impl IntoIterator<Item = Var>) -> Option<Var> {
        vars.into_iter().find_map(|var| self.factors.get(&var).copied())
    }

    fn access(&mut self, address: &Address) -> Shape {
        self.plan.strides.extend(self.factor(address.index.into_iter().chain([address.base])));
        self.plan.of_address(address)
    }

    fn block(&mut self, block: &Block) -> Option<()> {
        for stmt in &block.stmts {
            match stmt {
                Stmt::Let(var, expr) => self.expr(*var, expr),
                Stmt::Load(var, address) => {
                    let shape: Shape = self.access(address);
                    self.plan.gathers |= shape == Shape::Varying;
                    self.set(*var, Shape::mixed([shape]));
                }
                Stmt::Store(address, var) => {
                    if self.access(address).max(self.plan.shape(*var)) != Shape::Uniform {
                        self.hold(*var);
                    }
                }
                Stmt::Check { .. } => {}
                Stmt::If(branch) => self.branch(branch)?,
                Stmt::Loop(repeat) => self.repeat(repeat)?,
                Stmt::Alloc { .. }
                | Stmt::Free(_)
                | Stmt::Slot(..)
                | Stmt::Call { .. }
                | Stmt::Foreign(_)
                | Stmt::Fork { .. } => {
                    return None;
                }
            }
        }
        Some(())
    }

    fn expr(&mut self, var: Var, expr: &Expr) {
        let (shape, operands): (Shape, Vec<Var>) = match *expr {
            Expr::Const(_) | Expr::Table(_) => (Shape::Uniform, Vec::new()),
            Expr::Prim(prim, ref args) => {
                let shapes: Vec<Shape> = args.iter().map(|&arg| self.plan.shape(arg)).collect();
                (Shape::of_prim(prim, &shapes), args.to_vec())
            }
            Expr::Convert(from) => (self.plan.shape(from).converted(self.ty(from), self.ty(var)), vec![from]),
            Expr::Select { cond, a, b, .. } => (self.mixed([cond, a, b]), Vec::new()),
            Expr::Pointer(address, _) => {
                (self.plan.of_address(&address), address.index.into_iter().chain([address.base]).collect())
            }
        };
        self.set(var, shape);
        if shape == Shape::Varying && !self.plan.unheld.contains(&var) {
            operands.into_iter().for_each(|operand| self.hold(operand));
        } else if shape == Shape::Linear {
            let multiplies: bool = matches!(expr, Expr::Prim(Prim::Mul, _));
            let outside =
                operands.iter().copied().find(|operand| multiplies && !self.plan.shapes.contains_key(operand));
            self.factors.extend(self.factor(operands).or(outside).map(|factor| (var, factor)));
        }
    }

    fn branch(&mut self, branch: &If) -> Option<()> {
        self.block(&branch.then)?;
        self.block(&branch.otherwise)?;
        for (at, &result) in branch.results.iter().enumerate() {
            self.set(result, self.mixed([branch.cond, branch.then.yields[at], branch.otherwise.yields[at]]));
        }
        Some(())
    }

    fn repeat(&mut self, repeat: &Loop) -> Option<()> {
        self.set(repeat.index, self.plan.shape(repeat.lo));
        repeat.carried.iter().for_each(|carried| self.set(carried.var, self.mixed([carried.init])));
        repeat.test.iter().try_for_each(|test| self.block(test))?;
        self.block(&repeat.body)?;
        let bounds: Shape = self.mixed([repeat.lo, repeat.hi]);
        if bounds == Shape::Varying {
            self.hold(repeat.index);
        }
        let trips: Shape = bounds.max(self.mixed(repeat.test.iter().flat_map(|test| test.yields.iter().copied())));
        if trips == Shape::Varying {
            self.plan.divergent.insert(repeat.index);
        }
        for (carried, &next) in repeat.carried.iter().zip(&repeat.body.yields) {
            let shape: Shape = if self.round >= ROUND_LIMIT { Shape::Varying } else { trips.max(self.mixed([next])) };
            self.settled &= shape <= self.plan.shape(carried.var);
            self.set(carried.var, shape);
            self.set(carried.result, self.plan.shape(carried.var));
        }
        Some(())
    }
}
