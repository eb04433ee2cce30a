//! NumPy's `.npy` files.
//!
//! `npyz` writes the header. The elements go straight between the file and the array, and nothing is
//! allocated for them until the file is known to hold them all.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use npyz::{DType, TypeStr, WriteOptions, WriterBuilder};
use py_literal::Value;

use super::dtype::Dtype;
use super::write_whole;
use crate::ir::{Const, ELEMENT_LIMIT, RANK_LIMIT, Scalar, Tensor};
use crate::source::{Error, Result};

const MAGIC: &[u8] = b"\x93NUMPY";
/// The longest header, in bytes. NumPy has the same limit.
const HEADER_LIMIT: usize = 10_000;
const CUT_SHORT: &str = "the file is cut short";
const DAMAGED: &str = "its header is damaged";

pub(crate) fn is_npy(start: &[u8]) -> bool {
    start.starts_with(MAGIC)
}

pub(crate) fn read_npy(path: &Path) -> Result<Tensor> {
    let name: String = path.display().to_string();
    let opened: io::Result<(u64, File)> = File::open(path).and_then(|file| Ok((file.metadata()?.len(), file)));
    let (length, file): (u64, File) = opened.map_err(|cause| Error::io("read", &name, &cause))?;
    read_npy_from(&name, file, length)
}

/// `file` holds `length` bytes. Half precision is read as `f32`, and extended precision as `f64` if that loses nothing.
pub(crate) fn read_npy_from(name: &str, mut file: impl Read, length: u64) -> Result<Tensor> {
    let unreadable = |cause: io::Error| Error::io("read", name, &cause);
    let refuse = |cause: String| Error::input(format!("cannot read {name}: {cause}"));
    let mut start: Vec<u8> = Vec::new();
    (&mut file).take(12 + HEADER_LIMIT as u64).read_to_end(&mut start).map_err(unreadable)?;
    let layout: Layout = Layout::parse(&start).map_err(refuse)?;
    let held: u64 = length.saturating_sub(layout.offset as u64);
    if held < layout.bytes() as u64 {
        let (shape, bytes) = (&layout.shape, layout.bytes());
        return Err(refuse(format!("{CUT_SHORT}: the shape {shape:?} takes {bytes} bytes, and it has {held}")));
    }
    let mut stored: Tensor = layout.storage()?;
    (&start[layout.offset..]).chain(file).read_exact(stored.bytes_mut()).map_err(unreadable)?;
    if layout.big_endian {
        swap_bytes(stored.bytes_mut(), layout.size);
    }
    let values: Tensor = layout.decode(stored)?.ok_or_else(|| {
        refuse("it has extended-precision values that f64 does not hold; save them as float64".to_owned())
    })?;
    if layout.column_major { to_row_major(values) } else { Ok(values) }
}

/// Writes the file whole or not at all.
pub(crate) fn write_npy(path: impl AsRef<Path>, tensor: &Tensor) -> Result<()> {
    let (kind, size) = (kind(tensor.elem()), tensor.elem().bytes());
    let order: char = if size == 1 { '|' } else { '<' };
    let ty: TypeStr = format!("{order}{kind}{size}").parse().expect("NumPy has every element type");
    let shape: Vec<u64> = tensor.shape().iter().map(|&extent| extent as u64).collect();
    write_whole(path, |out| {
        if !is_countable(shape.iter().copied()) {
            return Err(io::Error::other(format!("the shape {shape:?} is past the limit of the format")));
        }
        let header = WriteOptions::new_header_only().dtype(DType::Plain(ty)).shape(&shape);
        header.writer(out).write_header_only()?.write_all(tensor.bytes())
    })
}

/// NumPy's letter for the kind of an element.
fn kind(elem: Scalar) -> char {
    match elem {
        Scalar::Bool => 'b',
        _ if elem.is_float() => 'f',
        _ if elem.is_signed() => 'i',
        _ => 'u',
    }
}

/// Whether the strides of a shape fit in 64 bits, which `npyz` takes for granted even if the array is empty.
fn is_countable(shape: impl Iterator<Item = u64>) -> bool {
    shape.filter(|&extent| extent > 0).try_fold(1, u64::checked_mul).is_some()
}

/// What a header says.
struct Layout {
    /// Where the elements start.
    offset: usize,
    shape: Vec<usize>,
    /// The type that the elements are read as.
    elem: Scalar,
    /// The size of an element in the file.
    size: usize,
    big_endian: bool,
    column_major: bool,
}

impl Layout {
    /// The header at the start of a file, or the reason to refuse the file.
    fn parse(start: &[u8]) -> std::result::Result<Layout, String> {
        let text: std::ops::Range<usize> = header_text(start)?;
        let Header { descr, column_major, shape } = Header::parse(&start[text.clone()])?;
        let not_numbers = || format!("it holds elements of type `{}`, which are not numbers", descr.escape_debug());
        let Dtype { kind: letter, size, big_endian } = Dtype::parse(&descr).ok_or_else(not_numbers)?;
        let elem: Scalar = match (letter, size) {
            ('f', 2) => Scalar::F32,
            ('f', 16) => Scalar::F64,
            ('c', _) => return Err("it holds complex numbers, which no parameter takes".to_owned()),
            stored => {
                Scalar::ALL.into_iter().find(|&elem| (kind(elem), elem.bytes()) == stored).ok_or_else(not_numbers)?
            }
        };
        if shape.len() > usize::from(RANK_LIMIT) {
            return Err(format!("its rank of {} is past the limit of {RANK_LIMIT} axes", shape.len()));
        } else if Tensor::count(&shape).is_none() {
            return Err(too_large());
        }
        Ok(Layout { offset: text.end, shape, elem, size, big_endian, column_major })
    }

    fn bytes(&self) -> usize {
        self.shape.iter().product::<usize>() * self.size
    }

    /// Room for the elements as the file has them.
    fn storage(&self) -> Result<Tensor> {
        match self.size == self.elem.bytes() {
            true => Tensor::zeros(self.elem, &self.shape),
            false => Tensor::zeros(Scalar::U8, &[self.bytes()]),
        }
    }

    /// The values of little-endian elements. `None` if one would be rounded.
    fn decode(&self, mut stored: Tensor) -> Result<Option<Tensor>> {
        if self.elem == Scalar::Bool {
            stored.bytes_mut().iter_mut().for_each(|byte| *byte = u8::from(*byte != 0));
        }
        if self.size == self.elem.bytes() {
            return Ok(Some(stored));
        }
        let mut exact: bool = true;
        let values = stored.bytes().chunks_exact(self.size).map(|raw| match *raw {
            [low, high] => Const::f32(from_half(u16::from_le_bytes([low, high]))),
            _ => {
                let value: Option<f64> = from_extended(bytemuck::pod_read_unaligned(raw));
                exact &= value.is_some();
                Const::f64(value.unwrap_or_default())
            }
        });
        let values: Tensor = Tensor::collect(self.elem, &self.shape, values)?;
        Ok(exact.then_some(values))
    }
}

fn too_large() -> String {
    format!("its shape is past the limit of {ELEMENT_LIMIT} elements")
}

/// Where the header's text lies.
fn header_text(start: &[u8]) -> std::result::Result<std::ops::Range<usize>, String> {
    let (from, length): (usize, usize) = match start.strip_prefix(MAGIC) {
        None if start.starts_with(b"PK") => return Err("it is a .npz archive; save one array as .npy".to_owned()),
        None => return Err("it is not a .npy file".to_owned()),
        Some(&[1, 0, a, b, ..]) => (10, u16::from_le_bytes([a, b]).into()),
        Some(&[2 | 3, 0, a, b, c, d, ..]) => (12, u32::from_le_bytes([a, b, c, d]) as usize),
        Some(&[major, minor, _, _, _, _, ..]) => return Err(format!("its format version {major}.{minor} is unknown")),
        Some(_) => return Err(CUT_SHORT.to_owned()),
    };
    if length > HEADER_LIMIT {
        return Err(format!("its header is past the limit of {HEADER_LIMIT} bytes"));
    }
    if from + length > start.len() { Err(CUT_SHORT.to_owned()) } else { Ok(from..from + length) }
}

/// The entries of the Python dictionary that a header is.
struct Header {
    descr: String,
    column_major: bool,
    shape: Vec<usize>,
}

impl Header {
    fn parse(text: &[u8]) -> std::result::Result<Header, String> {
        // Python 2 wrote `3L`.
        let is_suffix = |at: usize| text[at] == b'L' && at > 0 && text[at - 1].is_ascii_digit();
        let plain: Vec<u8> = (0..text.len()).filter(|&at| !is_suffix(at)).map(|at| text[at]).collect();
        let text: &str = std::str::from_utf8(&plain).map_err(|_| DAMAGED)?;
        if text.contains("[(") {
            return Err("it holds records, not numbers; save one field at a time".to_owned());
        } else if text.matches(['(', '[', '{']).count() > 3 || text.contains('\\') {
            // The parser takes time exponential in the nesting.
            return Err(DAMAGED.to_owned());
        }
        let Ok(Value::Dict(entries)) = text.trim_end().parse() else { return Err(DAMAGED.to_owned()) };
        let entry = |key: &str| {
            entries.iter().rfind(|(name, _)| name.as_string().is_some_and(|name| name == key)).map(|(_, value)| value)
        };
        let (
            Some(Value::String(descr)),
            Some(&Value::Boolean(column_major)),
            Some(Value::Tuple(axes) | Value::List(axes)),
        ) = (entry("descr"), entry("fortran_order"), entry("shape"))
        else {
            return Err(DAMAGED.to_owned());
        };
        let extents: Option<Vec<u64>> = axes.iter().map(|axis| u64::try_from(axis.as_integer()?).ok()).collect();
        let extents: Vec<u64> = extents.ok_or(DAMAGED)?;
        if !is_countable(extents.iter().copied()) {
            return Err(too_large());
        }
        Ok(Header {
            descr: descr.clone(),
            column_major,
            shape: extents.iter().map(|&extent| extent as usize).collect(),
        })
    }
}

fn swap_bytes(bytes: &mut [u8], size: usize) {
    fn each<T: bytemuck::Pod>(bytes: &mut [u8], swap: impl Fn(T) -> T) {
        bytemuck::cast_slice_mut(bytes).iter_mut().for_each(|value| *value = swap(*value));
    }
    match size {
        2 => each(bytes, u16::swap_bytes),
        4 => each(bytes, u32::swap_bytes),
        8 => each(bytes, u64::swap_bytes),
        16 => each(bytes, u128::swap_bytes),
        _ => {}
    }
}

/// The value of an IEEE binary16.
fn from_half(bits: u16) -> f32 {
    let (exponent, fraction) = (i32::from(bits >> 10 & 0x1f), f32::from(bits & 0x3ff));
    let size: f32 = match exponent {
        0 => fraction * 2f32.powi(-24),
        31 if fraction == 0.0 => f32::INFINITY,
        31 => f32::NAN,
        _ => (1024.0 + fraction) * 2f32.powi(exponent - 25),
    };
    if bits >> 15 == 1 { -size } else { size }
}

/// The value of an x87 `long double`, if `f64` has it. The bits above the first 80 are padding.
fn from_extended(bits: u128) -> Option<f64> {
    let (digits, exponent) = (bits as u64, (bits >> 64) as i32 & 0x7fff);
    let size: f64 = match (exponent, digits.leading_zeros()) {
        (0, 64) => 0.0,
        (0x7fff, 0) if digits << 1 == 0 => f64::INFINITY,
        (0x7fff, 0) => f64::NAN,
        (_, 0) => {
            // The powers of two of the first and the last bit that is set.
            let first: i32 = exponent - 16383;
            let last: i32 = first - 63 + digits.trailing_zeros() as i32;
            if first - last >= 53 || first > 1023 || last < -1074 {
                return None;
            }
            (digits >> digits.trailing_zeros()) as f64 * 2f64.powi(last / 2) * 2f64.powi(last - last / 2)
        }
        _ => return None,
    };
    Some(if bits >> 79 & 1 == 1 { -size } else { size })
}

/// Reorders an array whose elements lie with the first axis varying fastest.
fn to_row_major(stored: Tensor) -> Result<Tensor> {
    let axes: Vec<usize> = stored.shape().iter().copied().filter(|&extent| extent != 1).collect();
    if axes.len() < 2 || stored.len() == 0 {
        return Ok(stored);
    }
    let mut ordered: Tensor = Tensor::zeros(stored.elem(), stored.shape())?;
    let transpose: fn(&[u8], &mut [u8], &[usize]) = match stored.elem().bytes() {
        1 => transpose::<u8>,
        2 => transpose::<u16>,
        4 => transpose::<u32>,
        _ => transpose::<u64>,
    };
    transpose(stored.bytes(), ordered.bytes_mut(), &axes);
    Ok(ordered)
}

/// Goes through strips of the last axis, so that each cache line of either array is fetched about once.
fn transpose<T: bytemuck::Pod>(from: &[u8], to: &mut [u8], shape: &[usize]) {
    const STRIP: usize = 32;
    let (from, to): (&[T], &mut [T]) = (bytemuck::cast_slice(from), bytemuck::cast_slice_mut(to));
    let &[first, ref middle @ .., last] = shape else { return to.copy_from_slice(from) };
    let planes: usize = middle.iter().product();
    for plane in 0..planes {
        let digit =
            |(rest, flipped): (usize, usize), &extent: &usize| (rest / extent, flipped * extent + rest % extent);
        let (_, flipped) = middle.iter().fold((plane, 0), digit);
        for strip in (0..last).step_by(STRIP) {
            for row in 0..first {
                let cells: &mut [T] = &mut to[(row * planes + flipped) * last..][strip..last.min(strip + STRIP)];
                for (cell, column) in cells.iter_mut().zip(strip..) {
                    *cell = from[(column * planes + plane) * first + row];
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(descr: &str, fortran: &str, shape: &str, data: &[u8]) -> Vec<u8> {
        let header = format!("{{'descr': {descr}, 'fortran_order': {fortran}, 'shape': {shape}, }}  \n");
        [MAGIC, &[1, 0], &(header.len() as u16).to_le_bytes(), header.as_bytes(), data].concat()
    }

    fn read(bytes: &[u8]) -> Result<Tensor> {
        read_npy_from("a.npy", bytes, bytes.len() as u64)
    }

    #[test]
    fn every_type_and_shape_survives_writing() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("a.npy");
        for elem in Scalar::ALL {
            for shape in [&[][..], &[3], &[0, 4], &[2, 3, 2000]] {
                let tensor = Tensor::collect(elem, shape, (-3..).map(|value| Const::int(elem, value))).unwrap();
                write_npy(&path, &tensor).unwrap();
                assert_eq!(read_npy(&path).unwrap(), tensor);
            }
        }
    }

    #[test]
    fn fortran_order_and_big_endian() {
        let stored = (0..40).flat_map(|l| (0..4).flat_map(move |k| (0..3).map(move |j| (j * 4 + k) * 40 + l)));
        let data: Vec<u8> = stored.flat_map(|at: i16| [at, 480 + at]).flat_map(i16::to_be_bytes).collect();
        let expected = Tensor::new(&[2, 3, 1, 4, 40], &(0..960).collect::<Vec<i16>>()).unwrap();
        assert_eq!(read(&file("'>i2'", "True", "(2, 3, 1, 4, 40)", &data)).unwrap(), expected);
    }

    #[test]
    fn headers_of_other_writers() {
        for (descr, shape) in [("'<u2'", "(1L, 2L)"), ("'=u2'", "(1,2)"), ("\"|u2\"", "(1, 2,)")] {
            let tensor = read(&file(descr, "False", shape, &[1, 0, 2, 0])).unwrap();
            assert_eq!(tensor, Tensor::new(&[1, 2], &[1u16, 2]).unwrap());
        }
    }

    #[test]
    fn every_spelling_of_a_type() {
        let cases: [(&[&str], Tensor); 6] = [
            (&["f8", "<d", "d", "=f8", "float64", "double", "float"], Tensor::scalar(1.5f64)),
            (&["f", "<f", "float32", "single"], Tensor::scalar(1.5f32)),
            (&["u1", "B", ">u1", "uint8"], Tensor::scalar(200u8)),
            (&["b", "i1", "byte"], Tensor::scalar(-3i8)),
            (&["?", "|?", "b1", "bool"], Tensor::scalar(true)),
            (&["l", "<q", "i8", "int", "int64"], Tensor::scalar(-5i64)),
        ];
        for (spellings, value) in cases {
            for descr in spellings {
                assert_eq!(read(&file(&format!("'{descr}'"), "False", "()", value.bytes())).unwrap(), value, "{descr}");
            }
        }
        assert_eq!(read(&file("'>h'", "False", "()", &[1, 2])).unwrap(), Tensor::scalar(258i16));
        for descr in ["''", "'<'", "'f3'", "'<float64'", "'S8'", "'<M8[s]'"] {
            assert!(read(&file(descr, "False", "()", &[0; 8])).unwrap_err().brief().contains("not numbers"), "{descr}");
        }
    }

    #[test]
    fn half_and_extended_precision() {
        let halves = [0x3e00u16, 0x8001, 0x7bff, 0xfc00, 0x7e00].map(u16::to_le_bytes).concat();
        let expected = Tensor::new(&[5], &[1.5, -(2f32.powi(-24)), 65504.0, f32::NEG_INFINITY, f32::NAN]).unwrap();
        assert_eq!(read(&file("'<f2'", "False", "(5,)", &halves)).unwrap(), expected);

        let extended = |bits: u128| read(&file("'<f16'", "False", "()", &bits.to_le_bytes()));
        assert_eq!(extended(0xdead_bfff_c000_0000_0000_0000).unwrap(), Tensor::scalar(-1.5));
        assert_eq!(extended((16383 - 1074) << 64 | 1 << 63).unwrap(), Tensor::scalar(5e-324));
        assert!(extended(0x3fff_8000_0000_0000_0001).unwrap_err().brief().contains("extended"));
    }

    #[test]
    fn bad_files_are_refused_with_the_cause() {
        let shaped = |shape: &str| file("'<f8'", "False", shape, &[0; 8]);
        let typed = |descr: &str| file(descr, "False", "()", &[0; 16]);
        for (bytes, cause) in [
            (b"1,2".to_vec(), "not a .npy"),
            ([MAGIC, &[2, 0, 255, 255, 255, 255]].concat(), "header is past the limit"),
            (shaped("(2,)"), "cut short"),
            (shaped("(1000000, 1000000)"), "cut short"),
            (shaped("(0x100000000, 4294967296, 0)"), "limit"),
            (shaped(&format!("({})", "1,".repeat(17))), "limit"),
            (shaped("(-1,)"), "damaged"),
            (shaped(&"(".repeat(5000)), "damaged"),
            (typed("'<c16'"), "complex"),
            (typed("'|O'"), "not numbers"),
            (typed("[('a', '<f8')]"), "records"),
        ] {
            let message = read(&bytes).unwrap_err().brief();
            assert!(message.contains(cause), "{message}");
        }
    }

    #[test]
    fn no_cut_or_changed_byte_gives_more_than_an_error() {
        let whole = file("'<i4'", "True", "(2, 3)", &[1; 24]);
        for at in 0..whole.len() {
            assert!(read(&whole[..at]).is_err());
            for byte in *b"\x00\xff09(',-" {
                let changed = [&whole[..at], &[byte], &whole[at + 1..]].concat();
                assert!(read(&changed).ok().is_none_or(|tensor| tensor.bytes().len() <= 24));
            }
        }
    }
}
