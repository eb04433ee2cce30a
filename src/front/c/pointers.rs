//! Finds the arrays that each pointer variable can point into, and makes every access name one.
//!
//! A pointer variable is two integer variables: an array's number and a position. Where it can hold several numbers,
//! an access becomes a choice among them.

use std::collections::BTreeSet;

use crate::ir::plain::{Expr, Input, Place, Plain, Stmt};
use crate::ir::{Prim, Scalar, Sites};
use crate::source::{Error, Result};

/// The array number of a null pointer.
pub(super) const NULL: i128 = -1;

struct Resolver<'a> {
    /// By variable: the constants that can reach it.
    targets: Vec<BTreeSet<i128>>,
    ranks: Vec<usize>,
    is_table: Vec<bool>,
    /// By array: its name, if it is a table that C would let the function write.
    statics: Vec<Option<String>>,
    /// By array: whether it lives at the statement in hand.
    is_alive: Vec<bool>,
    sites: &'a Sites,
    compares_arrays: bool,
}

/// Says whether pointers into different arrays are compared.
pub(super) fn resolve(plain: &mut Plain, sites: &Sites) -> Result<bool> {
    let mut resolver: Resolver = Resolver {
        targets: vec![BTreeSet::new(); plain.variables.len()],
        ranks: plain.arrays.iter().map(|array| array.extents.len()).collect(),
        is_table: plain.arrays.iter().map(|array| array.table.is_some()).collect(),
        statics: (plain.arrays.iter())
            .map(|array| (array.table.is_some() && !array.is_const).then(|| array.name.clone()))
            .collect(),
        is_alive: (0..plain.arrays.len())
            .map(|array| plain.arrays[array].table.is_some() || plain.inputs.contains(&Input::Array(array)))
            .collect(),
        sites,
        compares_arrays: false,
    };
    let mut grows: bool = true;
    while std::mem::take(&mut grows) {
        Stmt::walk(&plain.body, &mut |stmt| match stmt {
            Stmt::Assign(variable, value) if plain.variables[*variable].ty == NUMBER => {
                for target in resolver.values(value) {
                    grows |= resolver.targets[*variable].insert(target);
                }
            }
            _ => {}
        });
    }
    resolver.block(&mut plain.body)?;
    Ok(resolver.compares_arrays)
}

/// The type of an array's number.
pub(super) const NUMBER: Scalar = Scalar::I16;

impl Resolver<'_> {
    fn values(&self, number: &Expr) -> BTreeSet<i128> {
        match number {
            Expr::Const(value) => BTreeSet::from([value.as_int()]),
            Expr::Variable(variable) => self.targets[*variable].clone(),
            Expr::If(parts) => &self.values(&parts[1]) | &self.values(&parts[2]),
            _ => BTreeSet::new(),
        }
    }

    fn alive(&self, number: i128) -> Option<usize> {
        usize::try_from(number).ok().filter(|&array| self.is_alive.get(array) == Some(&true))
    }

    fn refuse(&self, place: &Place, message: &str) -> Error {
        self.sites.location(place.site).cloned().into_iter().fold(Error::input(message), Error::at)
    }

    /// `make` of each place that `place` can be, with the test for it. The last needs none.
    fn choose<T>(&self, place: &Place, make: impl Fn(Place) -> T, join: impl Fn(Expr, T, T) -> T) -> Result<T> {
        let Some(via) = place.via else { return Ok(make(place.clone())) };
        let mut arrays = self.targets[via].iter().filter_map(|&array| self.alive(array));
        let placed = |array: usize| {
            let mut at: Vec<Expr> = vec![Expr::int(Scalar::I64, 0); self.ranks[array] - 1];
            at.extend_from_slice(&place.at);
            make(Place { array, via: None, at, is_loose: true, site: place.site })
        };
        let first: usize =
            arrays.next().ok_or_else(|| self.refuse(place, "this pointer points into no array that lives here"))?;
        Ok(arrays.fold(placed(first), |others, array| {
            join(Expr::prim(Prim::Eq, [Expr::Variable(via), Expr::int(NUMBER, array as i128)]), placed(array), others)
        }))
    }

    fn block(&mut self, stmts: &mut [Stmt]) -> Result<()> {
        for stmt in stmts {
            match stmt {
                Stmt::Assign(_, value) => self.expr(value)?,
                Stmt::Store(place, value) => {
                    place.at.iter_mut().chain([&mut *value]).try_for_each(|part| self.expr(part))?;
                    if let Some(name) =
                        self.choose(place, |place| self.statics[place.array].as_ref(), |_, a, b| a.or(b))?
                    {
                        let message: String =
                            format!("this may write to the `static` array `{name}`, which is not supported");
                        return Err(self.refuse(place, &message).unsupported());
                    } else if self.choose(place, |place| self.is_table[place.array], |_, a, b| a && b)? {
                        return Err(self
                            .refuse(place, "this writes to a global or a constant, which is not supported")
                            .unsupported());
                    }
                    // To write a constant is undefined, so the pointer points elsewhere.
                    let store = |place: Place| match self.is_table[place.array] {
                        true => Stmt::branch(Expr::truth(true), Vec::new(), Vec::new()),
                        false => Stmt::Store(place, value.clone()),
                    };
                    *stmt = self.choose(place, store, |test, a, b| Stmt::branch(test, vec![a], vec![b]))?;
                }
                Stmt::If(branch) => {
                    self.expr(&mut branch.test)?;
                    branch.arms.iter_mut().try_for_each(|arm| self.block(arm))?;
                }
                Stmt::Loop(repeated) => {
                    self.expr(&mut repeated.test)?;
                    self.block(&mut repeated.body)?;
                }
                Stmt::Scope(array, body) => {
                    self.is_alive[*array] = true;
                    self.block(body)?;
                    self.is_alive[*array] = false;
                }
                Stmt::Label(_) | Stmt::Goto(_) => {}
            }
        }
        Ok(())
    }

    fn expr(&mut self, expr: &mut Expr) -> Result<()> {
        match expr {
            Expr::Const(_) | Expr::Variable(_) => {}
            Expr::Load(place) => {
                place.at.iter_mut().try_for_each(|position| self.expr(position))?;
                if place.via.is_some() {
                    *expr = self.choose(place, |place| Expr::Load(Box::new(place)), Expr::choose)?;
                }
            }
            Expr::Prim(prim, args, site) => {
                if let (Prim::Sub, [Expr::Address(a), Expr::Address(b)]) = (*prim, &args[..]) {
                    let both: BTreeSet<i128> = &self.values(a) | &self.values(b);
                    if both.len() <= 1 {
                        *expr = Expr::int(Scalar::I64, 0);
                        return Ok(());
                    }
                    self.compares_arrays |= both.iter().filter(|&&array| array != NULL).count() > 1;
                }
                args.iter_mut().try_for_each(|arg| self.expr(arg))?;
                *expr = Expr::prim_at(*prim, std::mem::take(args), *site);
            }
            Expr::Convert(_, x) => self.expr(x)?,
            Expr::If(parts) => parts.iter_mut().try_for_each(|part| self.expr(part))?,
            Expr::Address(number) => {
                self.expr(number)?;
                let address = |array: i128| match self.alive(array) {
                    None => Expr::int(Scalar::I64, 0),
                    Some(_) => Expr::Address(Box::new(Expr::int(NUMBER, array))),
                };
                let mut arrays = self.values(number).into_iter();
                let first: Expr = address(arrays.next().unwrap_or(NULL));
                *expr = arrays.fold(first, |others, array| {
                    let test: Expr = Expr::prim(Prim::Eq, [(**number).clone(), Expr::int(NUMBER, array)]);
                    Expr::choose(test, address(array), others)
                });
            }
        }
        Ok(())
    }
}
