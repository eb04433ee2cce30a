//! `switch` statements.
//!
//! A short one is a test and a jump for each case. Each jump costs a flag that lives across the whole body, so a long
//! one is cut at its labels into numbered sections, and a binary search on the number picks one.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use lang_c::ast::SwitchStatement;
use lang_c::span::Span;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Elaborator;
use super::types::CType;
use super::value::{Object, Pointer, cast, index, promoted};
use crate::ir::plain::{Expr, Stmt};
use crate::ir::{Const, Prim, Scalar, Tensor};
use crate::source::Result;

/// The most cases that are tested one after the other.
const FEW: usize = 8;
/// A table gives a value's section if it has at most this many elements for each case.
const SPREAD: i128 = 8;
/// The type of a section's number.
const SECTION: Scalar = Scalar::I32;

/// The labels of a `switch` so far.
pub(super) struct Switch {
    ty: Scalar,
    /// By its least value: the greatest value of a case, and its label.
    cases: BTreeMap<i128, (i128, usize)>,
    default: Option<usize>,
}

/// The least and the greatest value of a case, and the number of its section.
type Case = (i128, i128, usize);

impl Switch {
    /// Adds the case of these least and greatest values, or the default. Says whether it is new.
    pub fn add(&mut self, values: Option<[i128; 2]>, label: usize) -> bool {
        let Some(values) = values else { return self.default.replace(label).is_none() };
        let [low, high] = values.map(|value| Const::int(self.ty, value).as_int());
        let is_free: bool = self.cases.range(..=high).next_back().is_none_or(|(_, &(end, _))| end < low);
        self.cases.extend((low <= high).then_some((low, (high, label))));
        is_free || low > high
    }
}

fn number(section: usize) -> Expr {
    Expr::int(SECTION, section as i128)
}

fn is_within(value: &Expr, ty: Scalar, low: i128, high: i128) -> Expr {
    let compare = |prim: Prim, bound: i128| Expr::prim(prim, [value.clone(), Expr::int(ty, bound)]);
    match low == high {
        true => compare(Prim::Eq, low),
        false => Expr::prim(Prim::And, [compare(Prim::Ge, low), compare(Prim::Le, high)]),
    }
}

/// Whether control may reach the end of some statements.
fn falls_through(stmts: &[Stmt]) -> bool {
    match stmts.last() {
        Some(Stmt::Goto(_)) => false,
        Some(last @ (Stmt::If(_) | Stmt::Scope(..))) => last.blocks().iter().any(|block| falls_through(block)),
        _ => true,
    }
}

/// The section of a value, by a binary search among sorted cases.
fn search(value: &Expr, ty: Scalar, cases: &[Case], otherwise: usize) -> Expr {
    if let &[(low, high, section)] = cases {
        return Expr::choose(is_within(value, ty, low, high), number(section), number(otherwise));
    }
    let (below, above) = cases.split_at(cases.len() / 2);
    let is_below: Expr = Expr::prim(Prim::Lt, [value.clone(), Expr::int(ty, above[0].0)]);
    Expr::choose(is_below, search(value, ty, below, otherwise), search(value, ty, above, otherwise))
}

/// Runs `sections`, which are numbered from `first`, from the one that the variable `chosen` names.
fn dispatch(chosen: usize, first: usize, mut sections: Vec<Vec<Stmt>>) -> Vec<Stmt> {
    if sections.len() == 1 {
        return sections.remove(0);
    }
    let upper: Vec<Vec<Stmt>> = sections.split_off(sections.len() / 2);
    let (middle, joins) = (first + sections.len(), sections.last().is_some_and(|last| falls_through(last)));
    let (mut lower, upper) = (dispatch(chosen, first, sections), dispatch(chosen, middle, upper));
    let is_lower: Expr = Expr::prim(Prim::Lt, [Expr::Variable(chosen), number(middle)]);
    if !joins {
        return vec![Stmt::branch(is_lower, lower, upper)];
    }
    // A `goto` may have led into the lower half, whatever the number is.
    lower.push(Stmt::Assign(chosen, number(middle)));
    std::iter::once(Stmt::branch(is_lower, lower, Vec::new())).chain(upper).collect()
}

impl<'a> Elaborator<'a> {
    pub(super) fn switch(&mut self, switch: &'a SwitchStatement) -> Result<()> {
        let span: Span = switch.expression.span;
        let (value, from) = self.value(&switch.expression).and_then(|value| self.number(value, span))?;
        if from.is_float() {
            return Err(self.error(span, "this must be an integer"));
        }
        let (ty, end): (Scalar, usize) = (promoted(from), self.label());
        let value: Expr = self.keep("a case", cast(value, from, ty), ty);
        self.frame().switches.push(Switch { ty, cases: BTreeMap::new(), default: None });
        self.frame().breaks.push(end);
        let body: Vec<Stmt> = self.arm(Some(&switch.statement))?;
        self.frame().breaks.pop();
        let switch: Switch = self.frame().switches.pop().expect("it was pushed above");
        let labels: FxHashSet<usize> = switch.cases.values().map(|&(_, label)| label).chain(switch.default).collect();
        let outermost = body.iter().filter(|stmt| matches!(stmt, Stmt::Label(label) if labels.contains(label)));
        if switch.cases.len() > FEW && outermost.count() == labels.len() {
            self.by_sections(&switch, &labels, &value, body, span)?;
        } else {
            for (&low, &(high, label)) in &switch.cases {
                self.out.push(Stmt::branch(is_within(&value, ty, low, high), vec![Stmt::Goto(label)], Vec::new()));
            }
            self.out.push(Stmt::Goto(switch.default.unwrap_or(end)));
            self.out.extend(body);
        }
        self.out.push(Stmt::Label(end));
        Ok(())
    }

    fn by_sections(
        &mut self,
        switch: &Switch,
        labels: &FxHashSet<usize>,
        value: &Expr,
        body: Vec<Stmt>,
        span: Span,
    ) -> Result<()> {
        let (mut sections, mut open): (Vec<Vec<Stmt>>, Vec<Stmt>) = (Vec::new(), Vec::new());
        let mut numbers: FxHashMap<usize, usize> = FxHashMap::default();
        for stmt in body {
            match stmt {
                Stmt::Label(label) if labels.contains(&label) => {
                    sections.extend((!open.is_empty()).then(|| std::mem::take(&mut open)));
                    numbers.insert(label, sections.len());
                }
                _ => open.push(stmt),
            }
        }
        sections.push(open);
        let otherwise: usize = switch.default.map_or(sections.len(), |label| numbers[&label]);
        sections.extend(switch.default.is_none().then(Vec::new));
        let cases: Vec<Case> = switch.cases.iter().map(|(&low, &(high, label))| (low, high, numbers[&label])).collect();
        let section: Expr = self.section_of(value, switch.ty, &cases, otherwise, span)?;
        let chosen: usize = self.plain.variable("a case", SECTION);
        self.out.push(Stmt::Assign(chosen, section));
        self.out.extend(dispatch(chosen, 0, sections));
        Ok(())
    }

    fn section_of(&mut self, value: &Expr, ty: Scalar, cases: &[Case], otherwise: usize, span: Span) -> Result<Expr> {
        let (least, most): (i128, i128) = (cases[0].0, cases[cases.len() - 1].1);
        if most - least >= SPREAD * cases.len() as i128 {
            return Ok(search(value, ty, cases, otherwise));
        }
        let mut sections: Vec<i32> = vec![otherwise as i32; (most - least + 1) as usize];
        for &(low, high, section) in cases {
            sections[(low - least) as usize..=(high - least) as usize].fill(section as i32);
        }
        let shape: CType = CType::Array(Rc::new(CType::Number(SECTION)), Some(index(most - least + 1)));
        let (array, table): (usize, Pointer) = (self.plain.arrays.len(), self.add_array("the cases", shape, span)?);
        self.plain.arrays[array].table = Some(Arc::new(Tensor::new(&[sections.len()], &sections)?));
        let position: Expr = cast(Expr::prim(Prim::Sub, [value.clone(), Expr::int(ty, least)]), ty, Scalar::I64);
        let cell: Object = Object::At(self.moved(table.first(), Prim::Add, position, span)?);
        let (found, _) = self.load(cell, span).and_then(|found| self.number(found, span))?;
        Ok(Expr::choose(is_within(value, ty, least, most), found, number(otherwise)))
    }
}
