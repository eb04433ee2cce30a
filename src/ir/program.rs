//! Functions, their signatures, and the places where they can fail.

use std::sync::Arc;

use super::plain::Origin;
use super::typing::Known;
use super::{Const, Dag, Id, Op, Scalar, Tensor, Type};
use crate::source::{Error, Location};

/// How freely floating-point arithmetic may be changed. Each mode allows all that the one before it does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
#[non_exhaustive]
pub enum Math {
    /// Only what keeps every bit
    Exact,
    /// Also reductions in any order, FMA, BLAS, and math functions within 4 ulp
    #[default]
    Reorder,
    /// Also the algebra of real numbers
    Fast,
}

impl Math {
    pub(crate) fn name(self) -> &'static str {
        ["exact", "reorder", "fast"][self as usize]
    }

    /// Whether code must raise no floating-point exception that its source does not.
    pub(crate) fn keeps_exceptions(self) -> bool {
        self == Math::Exact
    }
}

/// What a front end produces.
#[derive(Clone, Debug)]
pub(crate) struct Program {
    /// The entry, then the functions that are called and not inlined.
    pub functions: Vec<Function>,
    pub sites: Sites,
    /// What the front end has to say about places in the source, such as why a loop stays sequential.
    pub notes: Vec<(Location, String)>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Function {
    pub name: String,
    pub params: Vec<Param>,
    pub outputs: Vec<Output>,
    pub dag: Dag,
    /// The arrays that `Op::Table` names.
    pub tables: Vec<Arc<Tensor>>,
    /// What is checked before the entry runs, and may then be taken as fact: a function of the same parameters whose
    /// outputs, in order, are `(require c true shown...)`. Only the entry has one.
    pub precondition: Option<Arc<Function>>,
    /// The statements that the terms were lifted from. They run instead where the precondition does not hold.
    pub origin: Option<Arc<Origin>>,
}

/// A scalar or an array that the caller supplies.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Param {
    pub name: String,
    pub elem: Scalar,
    /// Empty for a scalar. Whoever calls the function has checked its arguments against this.
    pub dims: Vec<Dim>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Dim {
    Any,
    Fixed(i64),
    /// Axes of one name have one extent.
    Named(String),
}

/// A scalar or an array that the caller receives. The term has no free index.
#[derive(Clone, Debug)]
pub(crate) struct Output {
    pub name: String,
    pub term: Id,
    /// The position of an array parameter of the same shape that this output overwrites. Only the entry has these.
    pub into: Option<usize>,
}

impl Program {
    pub fn entry(&self) -> &Function {
        &self.functions[0]
    }
}

impl Param {
    pub fn ty(&self) -> Type {
        Type::of_rank(self.elem, self.dims.len() as u8)
    }
}

impl Function {
    pub fn new(name: impl Into<String>) -> Function {
        Function { name: name.into(), ..Function::default() }
    }

    /// Adds a parameter and gives its term, which carries the shape that `dims` states.
    pub fn declare(&mut self, param: Param) -> Id {
        self.params.push(param);
        let position: usize = self.params.len() - 1;
        let mut args: Vec<Id> = vec![self.raw_param(position)];
        for (axis, dim) in self.params[position].dims.clone().into_iter().enumerate() {
            args.push(match dim {
                Dim::Any => self.dag.add(Op::Extent(axis as u32), &args[..1]),
                Dim::Fixed(extent) => self.dag.number(extent),
                Dim::Named(name) => self.size(&name).expect("the parameter just added has this name"),
            });
        }
        if args.len() == 1 { args[0] } else { self.dag.add(Op::Shaped, &args) }
    }

    fn raw_param(&mut self, position: usize) -> Id {
        self.dag.add(Op::Param(position as u32, self.params[position].ty()), &[])
    }

    /// The first parameter and axis whose extent has this name.
    pub fn axis_named(&self, name: &str) -> Option<(usize, usize)> {
        let axis = |param: &Param| param.dims.iter().position(|dim| matches!(dim, Dim::Named(other) if other == name));
        self.params.iter().enumerate().find_map(|(position, param)| Some((position, axis(param)?)))
    }

    /// The term for the extent of this name.
    pub fn size(&mut self, name: &str) -> Option<Id> {
        let (position, axis) = self.axis_named(name)?;
        let array: Id = self.raw_param(position);
        Some(self.dag.add(Op::Extent(axis as u32), &[array]))
    }

    /// The term for a known scalar or array.
    pub fn literal(&mut self, value: &Tensor) -> Id {
        if value.shape().is_empty() {
            return self.dag.value(value.get(0));
        }
        let mut args: Vec<Id> = vec![self.dag.add(Op::Table(self.tables.len() as u32, value.ty()), &[])];
        args.extend(value.shape().iter().map(|&extent| self.dag.number(extent as i64)));
        self.tables.push(Arc::new(value.clone()));
        self.dag.add(Op::Shaped, &args)
    }

    /// Everything but the terms.
    pub fn signature(&self) -> Function {
        let (name, params, outputs) = (self.name.clone(), self.params.clone(), self.outputs.clone());
        Function {
            name,
            params,
            outputs,
            dag: Dag::default(),
            tables: self.tables.clone(),
            precondition: self.precondition.clone(),
            origin: self.origin.clone(),
        }
    }

    /// Whether its last output is the token of its prints.
    pub fn prints(&self) -> bool {
        self.outputs.last().is_some_and(|last| last.name == super::output::TOKEN_OUTPUT)
    }

    pub fn roots(&self) -> impl Iterator<Item = Id> {
        self.outputs.iter().map(|output| output.term)
    }

    /// The type of a call: that of the one output, or a tuple of them all.
    pub fn result_type(&self) -> Type {
        let types: Vec<Type> = self.roots().map(|root| self.dag.ty(root)).collect();
        if let [only] = types[..] { only } else { Type::tuple(&types) }
    }
}

/// A place where a program can fail. The default is a place that is not known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Site(pub u32);

/// The position and the message of every [`Site`].
#[derive(Clone, Debug, Default)]
pub(crate) struct Sites(Vec<(Location, String)>);

/// Why a running program stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Fault {
    /// A `Checked` failed. It shows the index, `lo` and `hi`.
    Range,
    /// A `Require` failed. It shows what the node lists.
    Require,
    /// Arrays that must have one shape do not.
    Shape,
    Zero,
    Depth,
    Memory,
}

impl Sites {
    /// A new site. `text` is the message of a `Require`, with `{}` for each value shown; for a `Checked` it is the
    /// word for what is out of range ("index" if empty).
    pub fn add(&mut self, location: Location, text: impl Into<String>) -> Site {
        self.0.push((location, text.into()));
        Site(self.0.len() as u32)
    }

    fn get(&self, site: Site) -> Option<&(Location, String)> {
        self.0.get((site.0 as usize).checked_sub(1)?)
    }

    pub fn location(&self, site: Site) -> Option<&Location> {
        self.get(site).map(|(location, _)| location)
    }

    pub fn text(&self, site: Site) -> &str {
        self.get(site).map_or("", |(_, text)| text)
    }

    /// The position and the cause of a fault on one line, before the values that it shows are known.
    pub fn summary(&self, fault: Fault, site: Site) -> String {
        let line: String = self.error(fault, site, &[]).brief();
        match line.rsplit_once(" {} is out of range").filter(|_| fault == Fault::Range) {
            Some((start, _)) => format!("{start} out of range"),
            None => line.replace("{}", "_"),
        }
    }

    /// The error that users see for a fault.
    pub fn error(&self, fault: Fault, site: Site, shown: &[Const]) -> Error {
        let text = |default: &'static str| Some(self.text(site)).filter(|text| !text.is_empty()).unwrap_or(default);
        let template: String = match fault {
            Fault::Range => {
                format!("{} {{}} is out of range: it must be at least {{}} and less than {{}}", text("index"))
            }
            Fault::Require => text("a requirement does not hold").to_owned(),
            Fault::Shape => "arrays that must have the same shape differ".to_owned(),
            Fault::Zero => "integer division by zero".to_owned(),
            Fault::Depth => format!("the recursion depth is past the limit of {} calls", super::DEPTH_LIMIT),
            Fault::Memory => "not enough memory for an array".to_owned(),
        };
        let error: Error =
            Error::failed(shown.iter().fold(template, |text, value| text.replacen("{}", &value.to_string(), 1)));
        match self.get(site) {
            Some((location, _)) => error.at(location.clone()),
            None => error,
        }
    }
}
