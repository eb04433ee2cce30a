//! The arguments of a kernel, and the comparison of what it leaves in them.

use bytemuck::{Pod, Zeroable, cast_slice, cast_slice_mut};
use num_traits::AsPrimitive;
use serde_json::Value;

use crate::contestant::Contestant;
use crate::suite::{Kernel, Param, Role, Sizes, number};

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct Line([u8; 64]);

/// Elements of one C type, which start on a cache line.
#[derive(Clone)]
struct Buffer<'a> {
    ty: &'a str,
    count: usize,
    lines: Vec<Line>,
}

/// Calls a generic function for the Rust type that a C type is.
macro_rules! typed {
    ($ty:expr, $function:ident($($arg:expr),*)) => {
        match $ty {
            "double" => $function::<f64>($($arg),*),
            "float" => $function::<f32>($($arg),*),
            "int" | "void" => $function::<i32>($($arg),*),
            "int16_t" => $function::<i16>($($arg),*),
            "int8_t" => $function::<i8>($($arg),*),
            "uint8_t" => $function::<u8>($($arg),*),
            other => panic!("`{other}` is no type of a suite"),
        }
    };
}

impl<'a> Buffer<'a> {
    fn new(ty: &'a str, values: &[f64]) -> Buffer<'a> {
        fn lines<T: Pod>(values: &[f64]) -> Vec<Line>
        where
            f64: AsPrimitive<T>,
        {
            let mut lines: Vec<Line> =
                vec![Line::zeroed(); (values.len() * size_of::<T>()).div_ceil(size_of::<Line>())];
            cast_slice_mut::<Line, T>(&mut lines).iter_mut().zip(values).for_each(|(to, from)| *to = from.as_());
            lines
        }
        Buffer { ty, count: values.len(), lines: typed!(ty, lines(values)) }
    }

    fn values(&self) -> Vec<f64> {
        fn values<T: Pod + AsPrimitive<f64>>(buffer: &Buffer) -> Vec<f64> {
            cast_slice::<Line, T>(&buffer.lines)[..buffer.count].iter().map(|value| value.as_()).collect()
        }
        typed!(self.ty, values(self))
    }
}

fn is_float(ty: &str) -> bool {
    matches!(ty, "double" | "float")
}

/// What a parameter holds before a call. What the kernel must not read holds garbage.
fn filled(param: &Param, sizes: &Sizes, rng: &mut fastrand::Rng) -> Vec<f64> {
    let shape: Vec<usize> = param.shape.iter().map(|extent| number(extent, sizes) as usize).collect();
    let (count, fill): (usize, &[Value]) = (shape.iter().product(), param.fill.as_deref().unwrap_or_default());
    match param.role {
        Role::Size => return vec![sizes[&param.name] as f64],
        Role::Null | Role::Same => return Vec::new(),
        Role::Out | Role::Scratch => return vec![if is_float(&param.ty) { f64::NAN } else { 99.0 }; count],
        Role::Scalar | Role::In | Role::Inout => {}
    }
    let args: Vec<f64> = fill[1..].iter().map(|term| number(term, sizes)).collect();
    let element = |at: usize| match (fill[0].as_str(), &args[..]) {
        (Some("zeros"), []) => 0.0,
        (Some("value"), &[value]) => value,
        (Some("uniform"), &[lo, hi]) => lo + (hi - lo) * rng.f64(),
        (Some("ints"), &[lo, hi]) => rng.i64(lo as i64..hi as i64) as f64,
        (Some("linspace"), &[lo, hi]) => lo + (hi - lo) * at as f64 / (count - 1).max(1) as f64,
        (Some("diag_dominant"), []) => {
            2.0 * rng.f64() - 1.0 + if at / shape[1] == at % shape[1] { shape[0] as f64 + 1.0 } else { 0.0 }
        }
        _ => panic!("`{}` has an unknown fill", param.name),
    };
    (0..count).map(element).collect()
}

pub struct Arguments<'a> {
    kernel: &'a Kernel,
    /// For each parameter and then the result: as it is before a call, and as the last call has left it.
    first: Vec<Buffer<'a>>,
    current: Vec<Buffer<'a>>,
}

impl<'a> Arguments<'a> {
    pub fn new(kernel: &'a Kernel, sizes: &Sizes) -> Arguments<'a> {
        let mut rng: fastrand::Rng = fastrand::Rng::with_seed(0);
        let params = kernel.params.iter().map(|param| Buffer::new(&param.ty, &filled(param, sizes, &mut rng)));
        let first: Vec<Buffer> = params.chain([Buffer::new(&kernel.returns, &[0.0])]).collect();
        Arguments { kernel, current: first.clone(), first }
    }

    /// Where each parameter's data is, and then where the result goes.
    pub fn pointers(&mut self) -> Vec<*mut u8> {
        let mut pointers: Vec<*mut u8> = self.current.iter_mut().map(|it| it.lines.as_mut_ptr().cast()).collect();
        for (at, param) in self.kernel.params.iter().enumerate() {
            let is_named = |other: &Param| param.fill.as_ref().is_some_and(|fill| fill[1] == other.name);
            pointers[at] = match param.role {
                Role::Null => std::ptr::null_mut(),
                Role::Same => pointers[self.kernel.params.iter().position(is_named).expect("the other array exists")],
                _ => pointers[at],
            };
        }
        pointers
    }

    /// Puts back what a call both reads and writes.
    pub fn restore(&mut self) {
        self.restore_all(&[Role::Inout]);
    }

    fn restore_all(&mut self, roles: &[Role]) {
        for at in (0..self.kernel.params.len()).filter(|&at| roles.contains(&self.kernel.params[at].role)) {
            self.current[at].lines.copy_from_slice(&self.first[at].lines);
        }
    }

    fn results(&self) -> impl Iterator<Item = &Buffer<'a>> {
        let roles = self.kernel.params.iter().map(|param| param.role).chain([Role::Out]);
        self.current.iter().zip(roles).filter(|(_, role)| matches!(role, Role::Out | Role::Inout)).map(|(it, _)| it)
    }

    pub fn results_of(&mut self, contestant: &Contestant) -> Vec<Vec<f64>> {
        self.restore_all(&[Role::Inout, Role::Out, Role::Scratch]);
        contestant.call(self);
        self.results().map(Buffer::values).collect()
    }

    pub fn agrees(&mut self, contestant: &Contestant, wanted: &[Vec<f64>]) -> bool {
        let got: Vec<Vec<f64>> = self.results_of(contestant);
        self.results().zip(got.iter().zip(wanted)).all(|(buffer, (got, wanted))| {
            let largest: f64 = wanted.iter().fold(0.0, |largest, value| value.abs().max(largest));
            let slack: f64 = if is_float(buffer.ty) { self.kernel.tolerance * largest } else { 0.0 };
            let close: usize = got.iter().zip(wanted).filter(|(a, b)| (*a - *b).abs() <= slack).count();
            (buffer.count - close) as f64 <= self.kernel.outliers * buffer.count as f64
        })
    }
}
