//! Cost files: a tree grammar whose productions have prices.

pub(super) mod expr;
pub(super) mod production;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Target;
use crate::ir::{Math, Routine};
use crate::nest::price::{Figures, Formulas};
use crate::source::sexp::{self, Sexp};
use crate::source::{Error, Location, Result, Source, one_of};
use expr::{Definitions, Expr, Quantity};
use production::{GOALS, Production, Reader};

macro_rules! shipped {
    ($($name:literal),*) => {
        &[$(($name, include_str!(concat!("../../../rules/costs/", $name, ".cost")))),*]
    };
}

const SHIPPED: &[(&str, &str)] = shipped!["cycles", "latency", "flops", "memory", "size", "grammar"];

/// What holds before a model's first form. Its first three definitions are those that [`Expr::Cache`] expects.
const PRELUDE: &str = include_str!("../../../rules/costs/loops.cost");

/// Definitions that earlier releases read, with their values. Saved files may still read or set them.
const RETIRED: [(&str, f64); 10] = [
    ("tile-panel-bytes", 131_072.0),
    ("tile-line-bytes", 256.0),
    ("tile-block-bytes", 2_097_152.0),
    ("sweep-bytes", 32_768.0),
    ("jam-rows", 8.0),
    ("strip-bytes", 128.0),
    ("stagger-trips", 64.0),
    ("alternate-sweeps", 3.0),
    ("wave-bytes", 262_144.0),
    ("wave-step-bytes", 16_384.0),
];

/// How many files may extend one another in a row.
const EXTEND_LIMIT: usize = 16;
/// The most nodes in a definition, with the definitions that it uses written out.
const DEFINITION_LIMIT: usize = 4_000;

#[derive(Clone, Debug)]
pub(crate) struct Model {
    pub name: String,
    pub(super) productions: Vec<Production>,
    pub(super) nonterminals: Vec<String>,
    pub(super) definitions: Definitions,
    /// What one use of a production adds to a program's cost.
    pub(super) total: Expr,
    /// The definitions of files that are not shipped, by position.
    stated: Vec<(usize, Location)>,
}

impl Model {
    /// The names of the shipped models.
    pub fn shipped() -> impl Iterator<Item = &'static str> {
        SHIPPED.iter().map(|(name, _)| *name).filter(|&name| name != "grammar")
    }

    /// The shipped model of this name, or else the cost file at this path.
    pub fn load(name: &str, routines: &[&'static Routine]) -> Result<Model> {
        Model::read(&find(name, Path::new(""))?, routines)
    }

    pub fn read(source: &Source, routines: &[&'static Routine]) -> Result<Model> {
        let mut model: Model = Model {
            name: source.name().to_owned(),
            productions: Vec::new(),
            nonterminals: GOALS.map(|(name, _)| name.to_owned()).into(),
            definitions: Vec::new(),
            total: Expr::Number(0.0),
            stated: Vec::new(),
        };
        let default: Source = Source::new("", PRELUDE);
        model.add(&default, routines, 0)?;
        model.definitions.extend(RETIRED.map(|(name, value)| (name.to_owned(), Expr::Number(value))));
        routines.iter().try_for_each(|routine| model.add_routine(routine, routines))?;
        model.add(source, routines, 0)?;
        model.check_nonterminals()?;
        Ok(model)
    }

    /// Adds the production of a routine that states its own price. A cost file can reprice it by its family.
    fn add_routine(&mut self, routine: &Routine, routines: &[&'static Routine]) -> Result<()> {
        let Some((source, price)) = &routine.price else { return Ok(()) };
        let operands: String =
            routine.params().iter().map(|param| if param.dims.is_empty() { " reg" } else { " strided" }).collect();
        let gives: &str = if routine.result.is_empty() { "reg" } else { "fill" };
        let text: String = format!("(production {} {gives} ({}{operands}))", routine.family, routine.name);
        self.add(&Source::new(source.name(), text), routines, 0)?;
        let cost: Expr = Expr::parse(source, price, &self.definitions, false)?;
        self.productions.last_mut().into_iter().for_each(|production| production.cost = cost.clone());
        Ok(())
    }

    /// The value of a definition, outside any program. It can read `threads`, `width` and `exact`; all else is 0.
    pub fn figure(&self, name: &str, target: &Target) -> Option<f64> {
        let (_, value) = self.definitions.iter().find(|(other, _)| other == name)?;
        Some(value.value(&self.definitions, &[], &mut |quantity| of_target(quantity, target).unwrap_or(0.0)))
    }

    /// A definition as a function of the figures of a loop.
    pub fn formula(&self, name: &str, target: &Target) -> Option<Formulas> {
        let (_, value) = self.definitions.iter().find(|(other, _)| other == name)?;
        let (value, caches) =
            (value.specialized(&self.definitions, &|it| of_target(it, target)), self.definitions.clone());
        Some(Formulas(Arc::new(move |figures: &Figures| {
            let cycles: f64 = value
                .value(&caches, &[], &mut |it| if let Quantity::Loop(figure) = it { figures[figure] } else { 0.0 });
            if cycles.is_nan() { f64::INFINITY } else { cycles }
        })))
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.definitions.iter().map(|(name, _)| name.as_str())
    }

    /// A warning for each definition of a user's that neither a price nor any of `outside` reads, directly or not.
    pub fn unread(&self, outside: &[&str]) -> Vec<Error> {
        let prices = self.productions.iter().flat_map(|it| it.when.iter().chain([&it.cost])).chain([&self.total]);
        let (mut pending, mut is_read): (Vec<usize>, Vec<bool>) = (Vec::new(), vec![false; self.definitions.len()]);
        prices.for_each(|price| price.reads(&mut pending));
        pending.extend(self.names().enumerate().filter(|(_, name)| outside.contains(name)).map(|(at, _)| at));
        while let Some(at) = pending.pop() {
            if !std::mem::replace(&mut is_read[at], true) {
                self.definitions[at].1.reads(&mut pending);
            }
        }
        let warning = |(at, location): &(usize, Location)| {
            let name: &str = &self.definitions[*at].0;
            let warning: Error = Error::input(format!("nothing reads `{name}`")).at(location.clone());
            match RETIRED.iter().any(|(other, _)| *other == name) {
                true => warning.help("schedule rules and `loop-cycles` make this choice; `--without` turns a rule off"),
                false => {
                    warning.suggest(name, self.names().zip(&is_read).filter(|(_, is_read)| **is_read).map(|it| it.0))
                }
            }
        };
        self.stated.iter().filter(|(at, _)| !is_read[*at]).map(warning).collect()
    }

    /// Whether prices change once this phase has come.
    pub fn awaits(&self, phase: &str) -> bool {
        let of_productions =
            self.productions.iter().flat_map(|production| production.when.iter().chain([&production.cost]));
        of_productions
            .chain(self.definitions.iter().map(|(_, value)| value))
            .chain([&self.total])
            .any(|expr| expr.awaits(phase))
    }

    fn add(&mut self, source: &Source, routines: &[&'static Routine], depth: usize) -> Result<()> {
        const FORMS: [&str; 5] = ["extend", "production", "cost", "define", "total"];
        for (position, form) in sexp::read(source)?.iter().enumerate() {
            let usage = |shape: &str| Err(form.expected(source, shape));
            match form.call().ok_or_else(|| form.expected(source, &one_of(FORMS)))? {
                ("extend", _) if position > 0 => {
                    return Err(source.error(form.span, "`extend` must be the first form of its file"));
                }
                ("extend", _) if depth == EXTEND_LIMIT => {
                    let message: String =
                        format!("these files extend one another in a cycle, or past the limit of {EXTEND_LIMIT}");
                    return Err(source.error(form.span, message));
                }
                ("extend", [name]) => {
                    let word: &str =
                        name.atom().or(name.text()).ok_or_else(|| name.expected(source, "a model or a file"))?;
                    let folder: &Path = Path::new(source.name()).parent().unwrap_or(Path::new(""));
                    self.add(
                        &find(word, folder).map_err(|error| error.at(source.at(name.span)))?,
                        routines,
                        depth + 1,
                    )?;
                }
                ("production", items) => {
                    let mut reader = Reader {
                        source,
                        routines,
                        definitions: &self.definitions,
                        nonterminals: &mut self.nonterminals,
                    };
                    let production: Production = reader.production(form, items)?;
                    self.productions.push(production);
                }
                ("cost", [names, price]) => self.reprice(source, names, price, routines)?,
                ("define", [name, value]) => self.define(source, name, value)?,
                ("total", [total]) => self.total = Expr::parse(source, total, &self.definitions, true)?,
                ("extend", _) => return usage("`(extend MODEL)`"),
                ("cost", _) => return usage("`(cost PRODUCTION PRICE)`"),
                ("define", _) => return usage("`(define NAME VALUE)`"),
                ("total", _) => return usage("`(total EXPRESSION)`"),
                (word, _) => {
                    let message: String = format!("unknown form `{word}`: expected {}", one_of(FORMS));
                    return Err(source.error(form.head_span(), message).suggest(word, FORMS));
                }
            }
        }
        Ok(())
    }

    /// A shipped model may name a routine that has no production, since a rule file can replace the shipped one.
    fn reprice(&mut self, source: &Source, names: &Sexp, price: &Sexp, routines: &[&'static Routine]) -> Result<()> {
        let cost: Expr = Expr::parse(source, price, &self.definitions, false)?;
        for name in names.list().unwrap_or(std::slice::from_ref(names)) {
            let word: &str = name.expect_atom(source, "the name of a production")?;
            let is_meant = |production: &Production| {
                if word == "_" { !production.has_own_price() } else { production.name == word }
            };
            let may_be_replaced: bool =
                Model::shipped().any(|model| model == source.name()) && routines.iter().any(|it| it.name == word);
            if !self.productions.iter().any(is_meant) && !may_be_replaced {
                let error: Error = source.error(name.span, format!("there is no production named `{word}`"));
                return Err(match self.productions.iter().all(Production::has_own_price) {
                    true => error.help("start the file with `(extend cycles)` to reprice a shipped model"),
                    false => error.suggest(word, self.productions.iter().map(|production| &production.name)),
                });
            }
            self.productions
                .iter_mut()
                .filter(|production| is_meant(production))
                .for_each(|production| production.cost = cost.clone());
        }
        Ok(())
    }

    fn define(&mut self, source: &Source, name: &Sexp, value: &Sexp) -> Result<()> {
        let word: &str = name.expect_atom(source, "a name")?;
        if expr::is_reserved(word) || word.parse::<f64>().is_ok() {
            return Err(source.error(name.span, format!("`{word}` has a meaning already")));
        }
        let value: Expr = Expr::parse(source, value, &self.definitions, false)?;
        let earlier: Option<usize> = self.names().position(|other| other == word);
        let at: usize = earlier.unwrap_or(self.definitions.len());
        self.definitions.splice(at..at + usize::from(earlier.is_some()), [(word.to_owned(), value)]);
        self.stated.retain(|(other, _)| *other != at);
        if !source.name().is_empty()
            && !SHIPPED.iter().any(|(name, text)| *name == source.name() && *text == source.text())
        {
            self.stated.push((at, source.at(name.span)));
        }
        // Only a new value for an old name, and no plain number, can make other definitions larger.
        let is_plain: bool = earlier.is_none() || matches!(self.definitions[at].1, Expr::Number(_));
        let changed: &[(String, Expr)] = if is_plain { &self.definitions[at..=at] } else { &self.definitions };
        match changed.iter().all(|(_, value)| value.size(&self.definitions, DEFINITION_LIMIT).is_some()) {
            true => Ok(()),
            false => Err(source.error(
                name.span,
                format!("`{word}` is defined in a cycle, or is past the limit of {DEFINITION_LIMIT} terms"),
            )),
        }
    }

    /// A nonterminal that nothing derives is most likely a slip.
    fn check_nonterminals(&self) -> Result<()> {
        let is_derived = |nonterminal: usize| {
            nonterminal < GOALS.len() || self.productions.iter().any(|other| other.nonterminal == nonterminal)
        };
        for production in &self.productions {
            if let Some(&(_, unknown)) = production.leaves.iter().find(|(_, nonterminal)| !is_derived(*nonterminal)) {
                let name: &str = &self.nonterminals[unknown];
                let error: Error = Error::input(format!("no production gives the nonterminal `{name}`"))
                    .at(production.location.clone());
                return Err(error.suggest(name, self.nonterminals.iter().filter(|other| *other != name)));
            }
        }
        Ok(())
    }
}

fn of_target(quantity: Quantity, target: &Target) -> Option<f64> {
    match quantity {
        Quantity::Threads => Some(target.threads as f64),
        Quantity::Width => Some(target.vector_bytes as f64),
        Quantity::Exact => Some(f64::from(target.math == Math::Exact)),
        _ => None,
    }
}

fn find(name: &str, folder: &Path) -> Result<Source> {
    if let Some((name, text)) = SHIPPED.iter().find(|(other, _)| *other == name) {
        return Ok(Source::new(*name, *text));
    }
    let path: PathBuf = folder.join(name);
    if !path.exists() && !name.contains(['.', '/']) {
        let names = Model::shipped;
        return Err(Error::input(format!("unknown cost model `{name}`: expected a file, or {}", one_of(names())))
            .suggest(name, names()));
    }
    Source::read(path)
}
