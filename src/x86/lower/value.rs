//! What a variable stands for, and the operations that keep it as simple as it can be.

use std::rc::Rc;

use smallvec::SmallVec;

use super::Lowerer;
use super::shapes::Shape;
use crate::ir::{Prim, Scalar};
use crate::schedule::loops::Var;
use crate::x86::select::{Form, INDEX, TRUE, Word, int};

#[derive(Clone, Debug)]
pub(super) enum Value {
    Uniform(Word),
    /// `first + k * stride` in the `k`th of the iterations that run at once. Both are scalars.
    Linear {
        first: Word,
        stride: Word,
    },
    /// One vector for each copy. What it holds in lanes that are not active means nothing.
    Varying(Rc<[Word]>),
}

impl Value {
    fn shape(&self) -> Shape {
        match self {
            Value::Uniform(_) => Shape::Uniform,
            Value::Linear { .. } => Shape::Linear,
            Value::Varying(_) => Shape::Varying,
        }
    }

    pub fn uniform(&self) -> Option<Word> {
        if let Value::Uniform(word) = *self { Some(word) } else { None }
    }

    /// The first value and the stride.
    pub fn line(&self) -> Option<(Word, Word)> {
        match *self {
            Value::Uniform(word) => Some((word, int(0))),
            Value::Linear { first, stride } => Some((first, stride)),
            Value::Varying(_) => None,
        }
    }
}

impl Lowerer<'_> {
    pub(super) fn ty(&self, var: Var) -> Scalar {
        self.types[var.0 as usize]
    }

    pub(super) fn packed(&self, ty: Scalar) -> Form {
        Form { ty, lanes: self.lanes }
    }

    pub(super) fn value(&self, var: Var) -> Value {
        self.values[var.0 as usize].clone()
    }

    pub(super) fn scalar(&self, var: Var) -> Word {
        self.values[var.0 as usize].uniform().expect("the plan says that this variable is uniform")
    }

    pub(super) fn scalars(&self, vars: &[Var]) -> Vec<(Form, Word)> {
        vars.iter().map(|&var| (Form::scalar(self.ty(var)), self.scalar(var))).collect()
    }

    pub(super) fn varies(&self, var: Var) -> bool {
        self.plan.as_ref().is_some_and(|plan| plan.shape(var) != Shape::Uniform)
    }

    /// The forms of the words that `vars` take where control flow meets: a scalar, or a vector for each copy.
    pub(super) fn forms(&self, vars: &[Var]) -> Vec<Form> {
        let forms = |&var: &Var| match self.varies(var) {
            true => std::iter::repeat_n(self.packed(self.ty(var)), self.masks.len()),
            false => std::iter::repeat_n(Form::scalar(self.ty(var)), 1),
        };
        vars.iter().flat_map(forms).collect()
    }

    /// The values of `sources`, in the forms of `vars`.
    pub(super) fn words(&mut self, vars: &[Var], sources: &[Var]) -> Vec<Word> {
        let mut words: Vec<Word> = Vec::new();
        for (&var, &source) in vars.iter().zip(sources) {
            if self.varies(var) {
                words.extend((0..self.masks.len()).map(|copy| self.part(self.ty(var), &self.value(source), copy)));
            } else {
                words.push(self.scalar(source));
            }
        }
        words
    }

    /// Gives `vars` the values of words in their forms.
    pub(super) fn bind(&mut self, vars: &[Var], mut words: &[Word]) {
        for &var in vars {
            let varies: bool = self.varies(var);
            let own: &[Word] = words.split_off(..if varies { self.masks.len() } else { 1 }).unwrap_or_default();
            self.values[var.0 as usize] = if varies { Value::Varying(own.into()) } else { Value::Uniform(own[0]) };
        }
    }

    /// The vector of one copy.
    pub(super) fn part(&mut self, ty: Scalar, value: &Value, copy: usize) -> Word {
        match *value {
            Value::Uniform(word) => self.b.splat(self.packed(ty), word),
            Value::Linear { first, stride } => {
                self.b.ramp(self.packed(ty), first, stride, copy as u64 * u64::from(self.lanes))
            }
            Value::Varying(ref parts) => parts[copy],
        }
    }

    /// The scalar in one lane of one copy.
    pub(super) fn in_lane(&mut self, var: Var, copy: usize, lane: Word) -> Word {
        let form: Form = Form::scalar(self.ty(var));
        match self.value(var) {
            Value::Uniform(word) => word,
            Value::Linear { first, stride } => {
                let position: Word = self.b.prim(Prim::Add, INDEX, &[lane, int(copy as i64 * i64::from(self.lanes))]);
                let position: Word = self.b.convert(INDEX, form.ty, position);
                let distance: Word = self.b.prim(Prim::Mul, form, &[position, stride]);
                self.b.prim(Prim::Add, form, &[first, distance])
            }
            Value::Varying(parts) => self.b.extract(self.packed(form.ty), parts[copy], lane),
        }
    }

    /// Builds each copy in turn, under its mask.
    pub(super) fn each_copy(&mut self, mut build: impl FnMut(&mut Self, usize) -> Word) -> Value {
        let copies = 0..self.masks.len();
        let part = |copy: usize| {
            self.b.active = self.masks[copy];
            build(self, copy)
        };
        let parts: Rc<[Word]> = copies.map(part).collect();
        self.b.active = TRUE;
        Value::Varying(parts)
    }

    /// For each copy, the active lanes in which `cond` holds.
    pub(super) fn within(&mut self, cond: &Value) -> Vec<Word> {
        let copies = 0..self.masks.len();
        let mask = |copy: usize| {
            let holds: Word = self.part(Scalar::Bool, cond, copy);
            self.b.prim(Prim::And, self.packed(Scalar::Bool), &[holds, self.masks[copy]])
        };
        copies.map(mask).collect()
    }

    pub(super) fn prim(&mut self, prim: Prim, ty: Scalar, args: &[Value]) -> Value {
        let shapes: SmallVec<[Shape; 3]> = args.iter().map(Value::shape).collect();
        let shape: Shape = Shape::of_prim(prim, &shapes);
        if shape == Shape::Varying && self.b.inlines(prim) {
            let parts: Vec<Word> = (0..self.masks.len()).map(|copy| self.part(ty, &args[0], copy)).collect();
            return Value::Varying(self.b.math(prim, self.packed(ty), &parts)[..].into());
        }
        if shape == Shape::Varying {
            return self.each_copy(|this, copy| {
                let parts: SmallVec<[Word; 3]> = args.iter().map(|arg| this.part(ty, arg, copy)).collect();
                this.b.prim(prim, this.packed(ty), &parts)
            });
        }
        let firsts: SmallVec<[Word; 3]> = args.iter().filter_map(Value::line).map(|line| line.0).collect();
        let first: Word = self.b.prim(prim, Form::scalar(ty), &firsts);
        if shape == Shape::Uniform {
            return Value::Uniform(first);
        }
        // A factor or a count applies to the stride as it does to the first value.
        let scales: bool = matches!(prim, Prim::Mul | Prim::Shl);
        let stride = |arg: &Value| arg.uniform().filter(|_| scales).or(arg.line().map(|line| line.1));
        let strides: SmallVec<[Word; 3]> = args.iter().filter_map(stride).collect();
        Value::Linear { first, stride: self.b.prim(prim, Form::scalar(ty), &strides) }
    }

    pub(super) fn convert(&mut self, from: Scalar, to: Scalar, value: &Value) -> Value {
        match (value.shape().converted(from, to), value) {
            (_, &Value::Uniform(word)) => Value::Uniform(self.b.convert(Form::scalar(from), to, word)),
            (Shape::Linear, &Value::Linear { first, stride }) => {
                let [first, stride]: [Word; 2] =
                    [first, stride].map(|word| self.b.convert(Form::scalar(from), to, word));
                Value::Linear { first, stride }
            }
            _ => self.each_copy(|this, copy| {
                let part: Word = this.part(from, value, copy);
                this.b.convert(this.packed(from), to, part)
            }),
        }
    }

    pub(super) fn select(&mut self, ty: Scalar, cond: &Value, a: &Value, b: &Value) -> Value {
        if let (Some(cond), Some(a), Some(b)) = (cond.uniform(), a.uniform(), b.uniform()) {
            return Value::Uniform(self.b.select(Form::scalar(ty), cond, a, b));
        }
        self.each_copy(|this, copy| {
            let (cond, a, b) = (this.part(Scalar::Bool, cond, copy), this.part(ty, a, copy), this.part(ty, b, copy));
            this.b.select(this.packed(ty), cond, a, b)
        })
    }

    /// For vectors that go copy by copy: `new` in the lanes of `masks`, and `old` in the others.
    pub(super) fn merge(&mut self, forms: &[Form], masks: &[Word], new: &[Word], old: &[Word]) -> Vec<Word> {
        (0..forms.len()).map(|at| self.b.select(forms[at], masks[at % masks.len()], new[at], old[at])).collect()
    }
}
