//! Applies the rules to the arithmetic of nests that were not lifted whole.
//!
//! The operations between the loads and the stores of each block are lifted by themselves, as the elements of arrays,
//! so that what a loop does not change is priced as such. The chosen productions then take their place.

use rustc_hash::{FxHashMap, FxHashSet};

use super::loops::Var;
use crate::cover::{Action, Cover, Step};
use crate::ir::{Dim, Function, Id, Op, Output, Param, Prim};
use crate::nest::normal::rewritten;
use crate::nest::{Block, Builder, Expr, Stmt};

/// How often a loop is taken to run.
const TRIPS: i64 = 1000;
/// The most operations that are saturated together. A block with more gets only the eager rules.
const SATURATION_LIMIT: usize = 80;

/// Covers a function under the rules for scalars: all of them, or only the eager ones.
pub(crate) type Rules<'a> = &'a dyn Fn(&Function, bool) -> Option<Cover>;

/// The arithmetic of some blocks.
#[derive(Default)]
struct Lifted {
    function: Function,
    index: Option<Id>,
    /// The variable behind each parameter and each output.
    inputs: Vec<Var>,
    outputs: Vec<Var>,
    size: usize,
}

/// A closed block with the arithmetic in its loops rewritten.
pub(super) fn simplified(b: &mut Builder, mut body: Block, rules: Rules) -> Block {
    let mut lifted: [Lifted; 2] = Default::default();
    lift(b, &body, false, &mut FxHashSet::default(), &mut lifted);
    let mut chosen: FxHashMap<Var, (usize, usize)> = FxHashMap::default();
    let covers: Vec<Option<Cover>> = lifted
        .iter()
        .zip([true, false])
        .map(|(it, saturates)| (it.size > 0).then(|| rules(&it.function, saturates))?)
        .collect();
    for (at, cover) in covers.iter().enumerate().filter_map(|(at, cover)| Some((at, cover.as_ref()?))) {
        chosen.extend(
            lifted[at]
                .outputs
                .iter()
                .zip(&cover.roots)
                .filter_map(|(&var, &root)| Some((var, (at, element(cover, root)?)))),
        );
    }
    if chosen.is_empty() {
        return body;
    }
    let mut replace = |var: Var, unseen: &FxHashSet<Var>, stmts: &mut Vec<Stmt>| {
        let &(at, step) = chosen.get(&var)?;
        let mut writer: Writer = Writer {
            b,
            cover: covers[at].as_ref()?,
            inputs: &lifted[at].inputs,
            unseen,
            done: FxHashMap::default(),
            stmts: Vec::new(),
        };
        let value: Var = writer.value(step)?;
        stmts.extend(writer.stmts);
        Some(value)
    };
    rewrite(&mut body, &mut replace);
    rewritten(b, &body, Builder::add)
}

/// Adds the arithmetic of a block and of those in it. `data` are the variables that are no part of a subscript's sum.
fn lift(b: &Builder, block: &Block, in_loop: bool, data: &mut FxHashSet<Var>, lifted: &mut [Lifted; 2]) {
    let mut own: FxHashMap<Var, &Expr> = FxHashMap::default();
    for stmt in &block.stmts {
        match stmt {
            Stmt::Let(var, expr) if b.ty(*var).is_float() || expr.operands().iter().any(|it| data.contains(it)) => {
                data.insert(*var);
                own.extend((in_loop && matches!(expr, Expr::Prim(..) | Expr::Convert(_))).then_some((*var, expr)));
            }
            Stmt::Let(..) => {}
            _ => data.extend(
                stmt.results()
                    .into_iter()
                    .chain(stmt.as_loop().into_iter().flat_map(|it| &it.carried).map(|it| it.var)),
            ),
        }
        for inner in stmt.blocks() {
            lift(
                b,
                inner,
                in_loop || stmt.as_loop().is_some_and(|it| it.test.is_none() || !it.body.stmts.is_empty()),
                data,
                lifted,
            );
        }
    }
    let is_own = |stmt: &&Stmt| matches!(stmt, Stmt::Let(var, _) if own.contains_key(var));
    let needed: FxHashSet<Var> =
        block.stmts.iter().filter(|stmt| !is_own(stmt)).flat_map(Stmt::uses).chain(block.yields.clone()).collect();
    let into: &mut Lifted = &mut lifted[usize::from(lifted[0].size + own.len() > SATURATION_LIMIT)];
    let mut terms: FxHashMap<Var, Id> = FxHashMap::default();
    into.size += own.len();
    for var in block.stmts.iter().filter(is_own).map(|stmt| stmt.results()[0]) {
        let mut operand = |it: Var| *terms.entry(it).or_insert_with(|| into.input(b, it, b.level(it) >= b.level(var)));
        let args: Vec<Id> = own[&var].operands().into_iter().map(&mut operand).collect();
        let term: Id = into
            .function
            .dag
            .add(if let Expr::Prim(prim, _) = own[&var] { Op::Prim(*prim) } else { Op::Convert(b.ty(var)) }, &args);
        terms.insert(var, term);
        if needed.contains(&var) {
            let index: Id = into.index();
            let term: Id = into.function.dag.add(Op::Build, &[index, term]);
            into.function.outputs.push(Output { name: format!("y{}", into.outputs.len()), term, into: None });
            into.outputs.push(var);
        }
    }
}

impl Lifted {
    fn index(&mut self) -> Id {
        let extent: Id = self.function.dag.number(TRIPS);
        *self.index.get_or_insert_with(|| self.function.dag.index_below(extent))
    }

    fn input(&mut self, b: &Builder, var: Var, varies: bool) -> Id {
        if let Some(value) = b.constant(var) {
            return self.function.dag.value(value);
        }
        let (name, dims) = (format!("x{}", self.inputs.len()), Vec::from_iter(varies.then_some(Dim::Fixed(TRIPS))));
        let (param, index): (Id, Id) = (self.function.declare(Param { name, elem: b.ty(var), dims }), self.index());
        self.inputs.push(var);
        if varies { self.function.dag.add(Op::Get, &[param, index]) } else { param }
    }
}

/// The step that gives an element of the array that `root` makes.
fn element(cover: &Cover, root: usize) -> Option<usize> {
    let Step { action, operands, .. } = &cover.steps[root];
    match action {
        Action::Allocate | Action::Pass => element(cover, operands[0]),
        Action::Op(Op::Build) => element(cover, operands[2]),
        Action::Store => Some(operands[0]),
        _ => None,
    }
}

/// Gives the new value of a variable, and adds the statements for it. These may not use what is not yet defined.
type Replace<'a> = &'a mut dyn FnMut(Var, &FxHashSet<Var>, &mut Vec<Stmt>) -> Option<Var>;

fn rewrite(block: &mut Block, replace: Replace) {
    let mut unseen: FxHashSet<Var> = block.stmts.iter().flat_map(Stmt::results).collect();
    for mut stmt in std::mem::take(&mut block.stmts) {
        stmt.blocks_mut().into_iter().for_each(|inner| rewrite(inner, replace));
        if let Stmt::Let(var, expr) = &mut stmt
            && let Some(value) = replace(*var, &unseen, &mut block.stmts)
        {
            *expr = Expr::Convert(value);
        }
        stmt.results().iter().for_each(|var| _ = unseen.remove(var));
        block.stmts.push(stmt);
    }
}

/// Writes the steps of a cover as statements to be copied.
struct Writer<'a> {
    b: &'a mut Builder,
    cover: &'a Cover,
    inputs: &'a [Var],
    unseen: &'a FxHashSet<Var>,
    done: FxHashMap<usize, Var>,
    stmts: Vec<Stmt>,
}

impl Writer<'_> {
    fn value(&mut self, at: usize) -> Option<Var> {
        if let Some(&var) = self.done.get(&at) {
            return Some(var);
        }
        let Step { action, operands, ty, .. } = &self.cover.steps[at];
        let expr: Expr = match *action {
            Action::Op(Op::Param(position, _)) => {
                return Some(self.inputs[position as usize]).filter(|it| !self.unseen.contains(it));
            }
            Action::Op(Op::Get | Op::Shaped) | Action::Pass => return self.value(operands[0]),
            Action::Op(Op::Const(value)) => Expr::Const(value),
            Action::Op(Op::Convert(_)) => Expr::Convert(self.value(operands[0])?),
            Action::Op(Op::Prim(prim)) => {
                // A division that a rule has made could stand before the check of its divisor.
                let is_known = |step: &Step| matches!(step.action, Action::Op(Op::Const(_)));
                let may_fault: bool = matches!(prim, Prim::Div | Prim::Rem)
                    && ty.scalar()?.is_int()
                    && !is_known(&self.cover.steps[operands[1]]);
                Expr::Prim(
                    prim,
                    operands.iter().map(|&it| self.value(it)).collect::<Option<_>>().filter(|_| !may_fault)?,
                )
            }
            Action::Select => {
                Expr::Select([self.value(operands[0])?, self.value(operands[1])?, self.value(operands[2])?])
            }
            _ => return None,
        };
        let var: Var = self.b.fresh(ty.scalar()?);
        self.stmts.push(Stmt::Let(var, expr));
        self.done.insert(at, var);
        Some(var)
    }
}
