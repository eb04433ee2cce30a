//! The cores of a file, their arguments and their properties.

use rustc_hash::{FxHashMap, FxHashSet};

use super::number;
use crate::ir::{Dim, ELEMENT_LIMIT, Param, RANK_LIMIT, Scalar};
use crate::source::sexp::Sexp;
use crate::source::{Error, Result, Source, Span};

pub(super) struct File<'a> {
    pub source: &'a Source,
    forms: &'a [Sexp],
    cores: Vec<Result<Core<'a>>>,
    /// The last core with each identifier.
    pub callable: FxHashMap<&'a str, usize>,
}

pub(super) struct Core<'a> {
    pub args: Vec<Argument<'a>>,
    pub properties: Properties<'a>,
    /// `F64`, `F32`, or `I64` for `integer`.
    pub precision: Scalar,
    pub body: &'a Sexp,
}

pub(super) struct Argument<'a> {
    pub name: &'a str,
    pub param: Param,
    /// The names of its axes, where they have one.
    pub sizes: Vec<Option<&'a str>>,
}

/// Keys and their data in turn.
#[derive(Clone, Copy)]
pub(super) struct Properties<'a>(&'a [Sexp]);

impl<'a> Properties<'a> {
    /// Splits off the properties that `items` start with.
    pub fn split(items: &'a [Sexp]) -> (Properties<'a>, &'a [Sexp]) {
        let is_pair = |pair: &&[Sexp]| pair[0].atom().is_some_and(|key| key.starts_with(':'));
        let (pairs, rest) = items.split_at(2 * items.chunks_exact(2).take_while(is_pair).count());
        (Properties(pairs), rest)
    }

    pub fn all(self, key: &str) -> impl Iterator<Item = &'a Sexp> {
        self.0.chunks_exact(2).filter(move |pair| pair[0].atom() == Some(key)).map(|pair| &pair[1])
    }

    /// The precision of a context that has these properties and lies in one of precision `outer`.
    pub fn precision(self, source: &Source, outer: Scalar) -> Result<Scalar> {
        let refuse = |what: &str, form: &Sexp, known: &str| {
            let name: &str = &source.text()[form.span.start..form.span.end];
            source.error(form.span, format!("the {what} `{name}` is not supported")).help(known).unsupported()
        };
        if let Some(mode) = self.all(":round").last().filter(|mode| mode.atom() != Some("nearestEven")) {
            return Err(refuse("rounding", mode, "the only rounding is `nearestEven`"));
        }
        let Some(form) = self.all(":precision").last() else { return Ok(outer) };
        let words: Vec<Option<&str>> =
            form.list().map_or(vec![form.atom()], |items| items.iter().map(Sexp::atom).collect());
        match words[..] {
            [Some("binary64")] | [Some("float"), Some("11"), Some("64")] => Ok(Scalar::F64),
            [Some("binary32")] | [Some("float"), Some("8"), Some("32")] => Ok(Scalar::F32),
            [Some("integer")] => Ok(Scalar::I64),
            _ => Err(refuse("precision", form, "the precisions are `binary64`, `binary32` and `integer`")),
        }
    }
}

impl<'a> File<'a> {
    pub fn new(source: &'a Source, forms: &'a [Sexp]) -> Result<File<'a>> {
        if forms.is_empty() {
            return Err(source.error(Span::default(), "this file holds no `FPCore`"));
        }
        let callable = forms.iter().enumerate().filter_map(|(position, form)| Some((header(form).0?, position)));
        let cores: Vec<Result<Core>> = forms.iter().map(|form| Core::new(source, form)).collect();
        Ok(File { source, forms, cores, callable: callable.collect() })
    }

    pub fn core(&self, position: usize) -> Result<&Core<'a>> {
        self.cores[position].as_ref().map_err(Error::clone)
    }

    pub fn identifier(&self, position: usize) -> Option<&'a str> {
        header(&self.forms[position]).0
    }

    /// The `:name`, or else the identifier. Even a core that cannot be read may have one.
    pub fn label(&self, position: usize) -> Option<&'a str> {
        let (identifier, rest) = header(&self.forms[position]);
        let (properties, _) = Properties::split(rest.get(1..).unwrap_or_default());
        properties.all(":name").last().and_then(|name| name.text().or(name.atom())).or(identifier)
    }

    pub fn select(&self, entry: Option<&str>) -> Result<usize> {
        let count: usize = self.forms.len();
        let Some(entry) = entry else { return Ok(self.callable.get("main").copied().unwrap_or(count - 1)) };
        let by_position = entry.parse().ok().filter(|position| (1..=count).contains(position)).map(|n: usize| n - 1);
        let by_label = || (0..count).find(|&position| self.label(position) == Some(entry));
        by_position.or(self.callable.get(entry).copied()).or_else(by_label).ok_or_else(|| {
            let known = (0..count).flat_map(|position| [self.identifier(position), self.label(position)]).flatten();
            let name: &str = self.source.name();
            Error::input(format!("{name} has no entry `{entry}`: give a name, or a position from 1 to {count}"))
                .suggest(entry, known)
        })
    }
}

/// A core's identifier, and what follows it.
fn header(form: &Sexp) -> (Option<&str>, &[Sexp]) {
    match form.call() {
        Some(("FPCore", [first, rest @ ..])) if first.atom().is_some() => (first.atom(), rest),
        Some(("FPCore", rest)) => (None, rest),
        _ => (None, &[]),
    }
}

impl<'a> Core<'a> {
    fn new(source: &Source, form: &'a Sexp) -> Result<Core<'a>> {
        let usage = || form.expected(source, "`(FPCore NAME? (ARGUMENT...) PROPERTY... BODY)`");
        let (list, rest) = header(form).1.split_first().ok_or_else(usage)?;
        let (properties, rest) = Properties::split(rest);
        let body: &Sexp = match rest {
            [] => return Err(source.error(form.head_span(), "this core has no body")),
            [body] => body,
            [_, extra, ..] => {
                return Err(source.error(extra.span, "a core ends with its body, which is one expression"));
            }
        };
        let precision: Scalar = properties.precision(source, Scalar::F64)?;
        let forms: &[Sexp] = list.list().ok_or_else(usage)?;
        let args: Vec<Argument> =
            forms.iter().map(|arg| Argument::new(source, arg, precision)).collect::<Result<_>>()?;
        let mut names: FxHashSet<&str> = args.iter().flat_map(|arg| &arg.sizes).flatten().copied().collect();
        if let Some((arg, form)) = args.iter().zip(forms).find(|(arg, _)| !names.insert(arg.name)) {
            return Err(source.error(form.span, format!("`{}` also names another argument or a size", arg.name)));
        }
        Ok(Core { args, properties, precision, body })
    }
}

impl<'a> Argument<'a> {
    fn new(source: &Source, form: &'a Sexp, outer: Scalar) -> Result<Argument<'a>> {
        let (properties, items) = match form.call() {
            Some(("!", rest)) => Properties::split(rest),
            _ => (Properties(&[]), form.list().unwrap_or(std::slice::from_ref(form))),
        };
        let (name, axes) = items.split_first().ok_or_else(|| form.expected(source, "an argument"))?;
        if axes.len() > usize::from(RANK_LIMIT) {
            return Err(source.error(form.span, format!("this tensor's rank is past the limit of {RANK_LIMIT}")));
        }
        let dim = |axis: &Sexp| match axis.atom().and_then(|word| word.parse().ok()) {
            Some(extent @ 0..ELEMENT_LIMIT) => Ok(Dim::Fixed(extent)),
            _ => symbol(source, axis)
                .map(|size| Dim::Named(size.to_owned()))
                .map_err(|_| axis.expected(source, &format!("a name, or a size below the limit of {ELEMENT_LIMIT}"))),
        };
        let name: &str = symbol(source, name)?;
        let dims: Vec<Dim> = axes.iter().map(dim).collect::<Result<_>>()?;
        let param: Param = Param { name: name.to_owned(), elem: properties.precision(source, outer)?, dims };
        Ok(Argument { name, param, sizes: axes.iter().map(|axis| symbol(source, axis).ok()).collect() })
    }
}

pub(super) fn symbol<'a>(source: &Source, form: &'a Sexp) -> Result<&'a str> {
    form.atom().filter(|word| !number::is_number(word)).ok_or_else(|| form.expected(source, "a name"))
}
