//! Values that programs take and give: scalars and dense arrays.

use bytemuck::{Pod, Zeroable};

use super::{Const, ELEMENT_LIMIT, Scalar, Type};
use crate::source::{Error, Result};

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct Line([u64; 8]);

/// Storage in whole cache lines. It may be longer than was asked for.
#[derive(Clone, Default)]
pub(crate) struct Bytes {
    lines: Vec<Line>,
    /// The bytes of the first line that are left out.
    start: usize,
}

impl Bytes {
    /// `None` if there is not enough memory.
    pub fn zeroed(length: usize) -> Option<Bytes> {
        // Never empty, so that every block has an address of its own.
        let count: usize = length.div_ceil(size_of::<Line>()).max(1);
        let mut lines: Vec<Line> = Vec::new();
        lines.try_reserve_exact(count).ok()?;
        lines.resize(count, Line::zeroed());
        Some(Bytes { lines, start: 0 })
    }

    /// With assertions on, the last `length` bytes. Tests then meet unaligned arrays, and can guard an array's end.
    fn flush(self, length: usize) -> Bytes {
        if cfg!(debug_assertions) && length > 0 { Bytes { start: self.len() - length, ..self } } else { self }
    }
}

impl std::ops::Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &bytemuck::cast_slice(&self.lines)[self.start..]
    }
}

impl std::ops::DerefMut for Bytes {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut bytemuck::cast_slice_mut(&mut self.lines)[self.start..]
    }
}

/// A dense array in row-major order. A scalar is a tensor of rank 0.
///
/// ```
/// let matrix = saturate::Tensor::new(&[2, 2], &[1.0, 2.0, 3.0, 4.0])?;
/// assert_eq!(matrix.to_vec::<f64>(), Some(vec![1.0, 2.0, 3.0, 4.0]));
/// # Ok::<(), saturate::Error>(())
/// ```
#[derive(Clone)]
pub struct Tensor {
    elem: Scalar,
    shape: Vec<usize>,
    bytes: Bytes,
}

mod sealed {
    pub trait Raw: Copy {
        const TYPE: super::Scalar;
        fn to_raw(self) -> u64;
        fn from_raw(bits: u64) -> Self;
    }
}

/// A Rust type that a [`Tensor`] can hold: `bool`, the integers up to 64 bits, `f32` and `f64`.
pub trait Element: sealed::Raw {}

macro_rules! elements {
    ($($rust:ty, $ty:ident, $to_raw:expr, $from_raw:expr;)*) => {$(
        impl Element for $rust {}

        impl sealed::Raw for $rust {
            const TYPE: Scalar = Scalar::$ty;

            fn to_raw(self) -> u64 {
                $to_raw(self)
            }

            fn from_raw(bits: u64) -> Self {
                $from_raw(bits)
            }
        }
    )*};
}

elements! {
    bool, Bool, u64::from, |bits| bits != 0;
    i8, I8, |x| x as u64, |bits| bits as i8;
    i16, I16, |x| x as u64, |bits| bits as i16;
    i32, I32, |x| x as u64, |bits| bits as i32;
    i64, I64, |x| x as u64, |bits| bits as i64;
    u8, U8, u64::from, |bits| bits as u8;
    u16, U16, u64::from, |bits| bits as u16;
    u32, U32, u64::from, |bits| bits as u32;
    u64, U64, u64::from, u64::from;
    f32, F32, |x| u64::from(f32::to_bits(x)), |bits| f32::from_bits(bits as u32);
    f64, F64, f64::to_bits, f64::from_bits;
}

impl Tensor {
    /// An array of this shape. It is an error if `values` has another number of elements.
    pub fn new<T: Element>(shape: &[usize], values: &[T]) -> Result<Tensor> {
        if Tensor::count(shape) != Some(values.len()) {
            return Err(Error::input(format!("{} values do not fill the shape {shape:?}", values.len())));
        }
        Tensor::collect(T::TYPE, shape, values.iter().map(|value| Const::from_bits(T::TYPE, value.to_raw())))
    }

    /// A tensor of rank 0.
    pub fn scalar<T: Element>(value: T) -> Tensor {
        Tensor::from_const(Const::from_bits(T::TYPE, value.to_raw()))
    }

    /// The type of the elements.
    pub fn elem(&self) -> Scalar {
        self.elem
    }

    /// The extent of each axis.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// The elements in row-major order, if they are of type `T`.
    pub fn to_vec<T: Element>(&self) -> Option<Vec<T>> {
        (self.elem == T::TYPE).then(|| self.values().map(|value| T::from_raw(value.bits)).collect())
    }

    /// The number of elements in `shape`, unless that or an extent is past the limit.
    pub(crate) fn count(shape: &[usize]) -> Option<usize> {
        let limit: usize = ELEMENT_LIMIT as usize;
        let count: usize = shape.iter().fold(1, |count, &extent| count.saturating_mul(extent));
        (count < limit && shape.iter().all(|&extent| extent < limit)).then_some(count)
    }

    pub(crate) fn zeros(elem: Scalar, shape: &[usize]) -> Result<Tensor> {
        let length: Option<usize> = Tensor::count(shape).map(|count| count * elem.bytes());
        let bytes: Option<Bytes> = length.and_then(|length| Some(Bytes::zeroed(length)?.flush(length)));
        let bytes: Bytes =
            bytes.ok_or_else(|| Error::failed(format!("not enough memory for an array of shape {shape:?}")))?;
        Ok(Tensor::from_bytes(elem, shape.to_vec(), bytes))
    }

    /// An array whose elements are the first of `values`, which are of type `elem`.
    pub(crate) fn collect(elem: Scalar, shape: &[usize], values: impl IntoIterator<Item = Const>) -> Result<Tensor> {
        let mut tensor: Tensor = Tensor::zeros(elem, shape)?;
        (0..tensor.len()).zip(values).for_each(|(at, value)| tensor.set(at, value));
        Ok(tensor)
    }

    pub(crate) fn from_const(value: Const) -> Tensor {
        Tensor::from_bytes(
            value.ty,
            Vec::new(),
            Bytes { lines: vec![Line([value.bits, 0, 0, 0, 0, 0, 0, 0])], start: 0 },
        )
    }

    /// `bytes` must be long enough for the shape.
    pub(crate) fn from_bytes(elem: Scalar, shape: Vec<usize>, bytes: Bytes) -> Tensor {
        let tensor: Tensor = Tensor { elem, shape, bytes };
        assert!(tensor.len() * elem.bytes() <= tensor.bytes.len());
        tensor
    }

    pub(crate) fn ty(&self) -> Type {
        Type::of_rank(self.elem, self.shape.len() as u8)
    }

    pub(crate) fn len(&self) -> usize {
        if self.shape.contains(&0) { 0 } else { self.shape.iter().product() }
    }

    /// The elements, little-endian.
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len() * self.elem.bytes()]
    }

    pub(crate) fn bytes_mut(&mut self) -> &mut [u8] {
        let length: usize = self.len() * self.elem.bytes();
        &mut self.bytes[..length]
    }

    pub(crate) fn get(&self, at: usize) -> Const {
        let (size, mut raw) = (self.elem.bytes(), [0u8; 8]);
        raw[..size].copy_from_slice(&self.bytes[at * size..][..size]);
        Const::from_bits(self.elem, u64::from_le_bytes(raw))
    }

    pub(crate) fn set(&mut self, at: usize, value: Const) {
        let size: usize = self.elem.bytes();
        self.bytes[at * size..][..size].copy_from_slice(&value.bits.to_le_bytes()[..size]);
    }

    pub(crate) fn values(&self) -> impl ExactSizeIterator<Item = Const> {
        (0..self.len()).map(|at| self.get(at))
    }
}

/// Equal types, shapes and bits, except that any NaN equals any NaN.
impl PartialEq for Tensor {
    fn eq(&self, other: &Tensor) -> bool {
        self.elem == other.elem
            && self.shape == other.shape
            && self.values().zip(other.values()).all(|(a, b)| a.same(b))
    }
}

impl std::fmt::Debug for Tensor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let values: Vec<String> = self.values().map(|value| value.to_string()).collect();
        write!(f, "{}{:?} [{}]", self.elem, self.shape, values.join(", "))
    }
}
