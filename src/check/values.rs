//! The values that rules are tried on.

use fastrand::Rng;

use crate::ir::{Const, Dim, Math, Param, Scalar, Tensor};

/// Which floats a case may have. Integers take any value under every promise.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Floats {
    /// Between a quarter and four in magnitude.
    Scaled,
    /// Also zeros of both signs, infinities and NaN.
    Special,
    Any,
}

impl Floats {
    /// The most that a mode's promise covers.
    pub fn promised(math: Math) -> Floats {
        match math {
            Math::Exact => Floats::Any,
            Math::Reorder => Floats::Special,
            Math::Fast => Floats::Scaled,
        }
    }
}

/// The values at which arithmetic is most likely to surprise, plainest first.
pub(super) fn corners(ty: Scalar, floats: Floats) -> Vec<Const> {
    if !ty.is_float() {
        let ((least, most), bits) = (ty.limits(), i128::from(ty.bits()));
        let plain = [0, 1, -1, 2, -2, 3, 7, -7, bits - 1, bits, bits + 1, 1 << (bits / 2), most / 2 + 1];
        // Just past half-way between two `f32`, and on that point once it is rounded to an `f64`.
        let plain = plain.into_iter().chain((bits == 64).then_some((1 << 60) + (1 << 36) + 1));
        let mut values: Vec<Const> = Vec::new();
        for value in plain.chain([most - 1, most, least + 1, least]).map(|value| Const::int(ty, value)) {
            values.extend((!values.contains(&value)).then_some(value));
        }
        return values;
    }
    let extremes: [f64; 4] = match ty {
        Scalar::F32 => [f32::EPSILON, f32::MAX, f32::MIN_POSITIVE, f32::from_bits(1)].map(f64::from),
        _ => [f64::EPSILON, f64::MAX, f64::MIN_POSITIVE, f64::from_bits(1)],
    };
    let mut sizes: Vec<f64> = vec![1.0, 2.0, 0.5, 3.0];
    if floats != Floats::Scaled {
        sizes.insert(0, 0.0);
        sizes.push(f64::INFINITY);
    }
    if floats == Floats::Any {
        sizes.extend(
            [0.1, 1.0 + extremes[0], 2.0 / extremes[0], 2f64.powi(31), 2f64.powi(63)].iter().chain(&extremes[1..]),
        );
    }
    let signed = sizes.into_iter().flat_map(|size| [size, -size]);
    signed.chain((floats != Floats::Scaled).then_some(f64::NAN)).map(|value| Const::float(ty, value)).collect()
}

/// Draws values, some share of which are corners.
pub(super) struct Values {
    pub rng: Rng,
    pub floats: Floats,
    corners: Vec<Vec<Const>>,
}

impl Values {
    pub fn new(seed: u64, floats: Floats) -> Values {
        Values { rng: Rng::with_seed(seed), floats, corners: Scalar::ALL.map(|ty| corners(ty, floats)).into() }
    }

    pub fn chance(&mut self, percent: u32) -> bool {
        self.rng.u32(..100) < percent
    }

    pub fn pick<T: Copy>(&mut self, items: &[T]) -> Option<T> {
        (!items.is_empty()).then(|| items[self.rng.usize(..items.len())])
    }

    /// `wild` is the percentage of values that are no small or well-scaled ones.
    pub fn scalar(&mut self, ty: Scalar, wild: u32) -> Const {
        let (is_wild, sign): (bool, f64) = (self.chance(wild), if self.rng.bool() { 1.0 } else { -1.0 });
        match ty {
            Scalar::Bool => Const::bool(self.rng.bool()),
            _ if is_wild && (self.chance(60) || (ty.is_float() && self.floats != Floats::Any)) => {
                self.corners[ty as usize][self.rng.usize(..self.corners[ty as usize].len())]
            }
            _ if is_wild && ty.is_float() => Const::from_bits(ty, self.rng.u64(..)),
            _ if is_wild => Const::int(ty, i128::from(self.rng.i64(..) >> self.rng.u32(64 - ty.bits()..64))),
            _ if ty.is_float() && self.rng.bool() => Const::float(ty, sign * f64::from(self.rng.u8(1..=16)) / 4.0),
            _ if ty.is_float() => Const::float(ty, sign * 4f64.powf(2.0 * self.rng.f64() - 1.0)),
            _ => Const::int(ty, self.rng.i128(-2..=7)),
        }
    }

    /// A constant for a term of a rule: often a small whole number or a power of two.
    pub fn constant(&mut self, ty: Scalar) -> Const {
        match self.rng.u32(..10) {
            _ if ty == Scalar::Bool => self.scalar(ty, 0),
            0..=2 => Const::int(ty, self.rng.i128(1..=8) * if self.chance(20) { -1 } else { 1 }),
            3 if self.floats == Floats::Any || ty.is_int() => Const::int(ty, 1 << self.rng.u32(..ty.bits())),
            _ => self.scalar(ty, 70),
        }
    }

    pub fn tensor(&mut self, param: &Param, wild: u32) -> Tensor {
        let shape: Vec<usize> =
            param.dims.iter().map(|dim| if let Dim::Fixed(n) = dim { *n as usize } else { 1 }).collect();
        let values: Vec<Const> = (0..shape.iter().product()).map(|_| self.scalar(param.elem, wild)).collect();
        Tensor::collect(param.elem, &shape, values).expect("the array is small")
    }

    pub fn arguments(&mut self, params: &[Param]) -> Vec<Tensor> {
        let wild: u32 = self.pick(&[0, 5, 25, 70]).unwrap_or_default();
        params.iter().map(|param| self.tensor(param, wild)).collect()
    }
}

/// The values that are plainer than `value`, plainest first.
pub(super) fn plainer(value: Const, floats: Floats) -> Vec<Const> {
    let corners: Vec<Const> = corners(value.ty, floats);
    let mut plainer: Vec<Const> = corners.iter().copied().take_while(|corner| !corner.same(value)).collect();
    if plainer.len() == corners.len() && value.ty.is_float() {
        let rounded =
            [1.0, 10.0, 1e3].map(|scale: f64| Const::float(value.ty, (value.as_f64() * scale).round() / scale));
        plainer
            .extend(rounded.into_iter().take_while(|&other| other != value).filter(|other| other.as_f64().is_normal()));
    } else if plainer.len() == corners.len() {
        plainer.push(Const::int(value.ty, value.as_int() / 2));
    }
    plainer
}
