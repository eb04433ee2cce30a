//! Lifts the parts of a function whose whole an object cannot use, so that one hard loop costs the others no rule.
//!
//! A *region* is a run of statements outside all loops, each of which lifts by itself. It becomes a function of the
//! variables and the arrays that it uses.

use std::collections::BTreeSet;

use super::live::{self, Variables, assigned, expose};
use super::{Settings, lift};
use crate::front::Request;
use crate::ir::plain::{Expr, Input, Origin, Plain, Region, Stmt};
use crate::ir::{Math, Program, Sites};
use crate::source::Location;

/// The most loops outside all others for which regions are looked for.
const NEST_LIMIT: usize = 24;

struct Finder<'a> {
    plain: &'a Plain,
    sites: &'a Sites,
    request: Request,
    found: Vec<(Region, Program)>,
    tried: usize,
}

pub(crate) fn regions(origin: &Origin, sites: &Sites, math: Math) -> Vec<(Region, Program)> {
    let request: Request = Request { c: Settings { math, ..Settings::default() }, ..Request::default() };
    let mut finder: Finder = Finder { plain: &origin.plain, sites, request, found: Vec::new(), tried: 0 };
    finder.block(&origin.plain.body, origin.plain.result.into_iter().collect());
    finder.found
}

/// The places of the loops among some statements.
fn loops(stmts: &[Stmt]) -> Vec<&Location> {
    let mut found: Vec<&Location> = Vec::new();
    Stmt::walk(stmts, &mut |stmt| found.extend(if let Stmt::Loop(it) = stmt { Some(&it.location) } else { None }));
    found
}

impl Finder<'_> {
    /// `live` are the variables that are read after the statements.
    fn block(&mut self, stmts: &[Stmt], mut live: Variables) {
        let (mut end, mut after): (usize, Variables) = (stmts.len(), live.clone());
        for (at, stmt) in stmts.iter().enumerate().rev() {
            let own: &[Stmt] = std::slice::from_ref(stmt);
            let is_easy: bool = match stmt {
                _ if loops(own).is_empty() => true,
                Stmt::Loop(_) => {
                    self.tried += 1;
                    self.tried <= NEST_LIMIT && self.lifted(own, &Variables::new()).is_some()
                }
                _ => {
                    stmt.blocks().iter().for_each(|inner| self.block(inner, live.clone()));
                    false
                }
            };
            expose(own, &self.plain.arrays, &mut live);
            if !is_easy {
                self.add(&stmts[at + 1..end], &after);
                (end, after) = (at, live.clone());
            }
        }
        self.add(&stmts[..end], &after);
    }

    /// Adds the statements from the first loop to the last. A single loop gains nothing from being lifted whole.
    fn add(&mut self, stmts: &[Stmt], after: &Variables) -> Option<()> {
        let is_loop = |stmt: &Stmt| matches!(stmt, Stmt::Loop(_));
        let (first, last): (usize, usize) = (stmts.iter().position(is_loop)?, stmts.iter().rposition(is_loop)?);
        let mut live: Variables = Some(after.clone()).filter(|_| loops(stmts).len() > 1)?;
        expose(&stmts[last + 1..], &self.plain.arrays, &mut live);
        self.lifted(&stmts[first..=last], &live).map(|region| self.found.push(region))
    }

    /// Statements as a function of their own, if they hand on at most one variable and an object can use their terms.
    fn lifted(&self, stmts: &[Stmt], live: &Variables) -> Option<(Region, Program)> {
        let (changed, mut read): (Variables, Variables) = (assigned(stmts), Variables::new());
        let results: Vec<usize> =
            Some(changed.intersection(live).copied().collect()).filter(|it: &Vec<usize>| it.len() <= 1)?;
        read.extend(&results);
        expose(stmts, &self.plain.arrays, &mut read);
        let arrays: BTreeSet<usize> = self.arrays(stmts)?;
        arrays.iter().for_each(|&array| live::read(self.plain.arrays[array].extents.iter().flatten(), &mut read));
        let mut plain: Plain =
            Plain { inputs: Vec::new(), body: Vec::new(), requests: Default::default(), ..self.plain.clone() };
        for &variable in &read {
            // No statement assigns an input, and no two inputs have one name.
            let (name, ty) = (&self.plain.variables[variable].name, self.plain.variables[variable].ty);
            let is_own: bool = self.plain.inputs.contains(&Input::Variable(variable));
            let name: String = if is_own { name.clone() } else { format!("{name}.{variable}") };
            let input: usize = if changed.contains(&variable) { plain.variable(&name, ty) } else { variable };
            plain.variables[input].name = name;
            plain.body.extend((input != variable).then_some(Stmt::Assign(variable, Expr::Variable(input))));
            plain.inputs.push(Input::Variable(input));
        }
        for &array in arrays.iter().filter(|&&array| !self.plain.inputs.contains(&Input::Array(array))) {
            (plain.arrays[array].name, plain.arrays[array].is_restrict) =
                (format!("{}.{array}", plain.arrays[array].name), true);
        }
        plain.inputs.extend(arrays.iter().copied().map(Input::Array));
        plain.body.extend_from_slice(stmts);
        plain.result = results.first().copied();
        let (result, location): (Option<usize>, Location) = (plain.result, (*loops(stmts).first()?).clone());
        let program: Program = lift::lift(plain, self.sites.clone(), &self.request, location, false).ok()?;
        program.entry().origin.as_ref()?.fits_pointers?;
        let inputs: Vec<Input> =
            read.into_iter().map(Input::Variable).chain(arrays.into_iter().map(Input::Array)).collect();
        Some((Region { first: stmts.as_ptr() as usize, count: stmts.len(), inputs, result }, program))
    }

    /// The arrays from outside that statements use, unless they look at where one lies.
    fn arrays(&self, stmts: &[Stmt]) -> Option<BTreeSet<usize>> {
        let (mut used, mut own, mut has_address): (BTreeSet<usize>, Vec<usize>, bool) = Default::default();
        Stmt::walk(stmts, &mut |stmt| {
            let exprs: Vec<&Expr> = match stmt {
                Stmt::Assign(_, value) => vec![value],
                Stmt::Store(place, value) => {
                    used.insert(place.array);
                    place.at.iter().chain([value]).collect()
                }
                Stmt::If(branch) => vec![&branch.test],
                Stmt::Loop(repeated) => vec![&repeated.test],
                Stmt::Scope(array, _) => {
                    own.push(*array);
                    has_address |= self.plain.requests.contains_key(array);
                    self.plain.arrays[*array].extents.iter().flatten().collect()
                }
                Stmt::Label(_) | Stmt::Goto(_) => Vec::new(),
            };
            let mut visit = |expr: &Expr| {
                used.extend(if let Expr::Load(place) = expr { Some(place.array) } else { None });
                matches!(expr, Expr::Address(_))
            };
            has_address |= exprs.into_iter().any(|expr| expr.any(&mut visit));
        });
        used.retain(|array| !own.contains(array) && self.plain.arrays[*array].table.is_none());
        (!has_address).then_some(used)
    }
}
