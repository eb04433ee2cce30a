//! The values that users give for parameters: reading them, converting them without loss, and checking their shapes.

use std::path::Path;

use super::files::{self, Numerals};
use crate::ir::{Const, Dim, Function, Param, Scalar, Tensor};
use crate::source::input::{self, DATA_LIMIT};
use crate::source::{Error, Result, Source, Warning};

/// A value whose parameter's type may not be known yet.
#[derive(Clone, Debug)]
pub(crate) struct Given(Form);

#[derive(Clone, Debug)]
enum Form {
    /// An array with an element type, and the name of its file if it has one.
    Typed(Tensor, Option<String>),
    /// A number or a nested list.
    List(Numerals),
    Table(Numerals, Vec<Warning>),
}

/// Reads the `V` of `--arg NAME=V`. It is a path only if it is no number and no list.
pub(crate) fn read(name: &str, text: &str) -> Result<Given> {
    let path: &Path = Path::new(text);
    let is_literal: bool = files::is_numeral(text.trim()) || text.trim_start().starts_with('[');
    if is_literal {
        let list: Result<Numerals> = files::read_list(Source::new(format!("<argument {name}>"), text));
        if list.is_ok() || !path.exists() {
            return list.map(|list| Given(Form::List(list)));
        }
    }
    let extension: String = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    let looks_like_a_path: bool = extension.starts_with(|c: char| c.is_alphabetic()) || text.starts_with(['/', '~']);
    match std::fs::metadata(path) {
        _ if input::is_stdin(path) => read_by_content(path),
        Ok(found) if found.is_dir() => Err(Error::input(format!("cannot read {text} for `{name}`: it is not a file"))),
        Ok(found) if found.is_file() && ["npy", "npz"].contains(&&*extension) => {
            Ok(Given(Form::Typed(files::read_npy(path)?, Some(text.to_owned()))))
        }
        Ok(_) => read_by_content(path),
        Err(cause) if looks_like_a_path => Err(Error::io("read", &format!("{text} for `{name}`"), &cause)),
        Err(_) => Err(Error::input(format!("the value `{text}` for `{name}` is not a number, a list or a file"))
            .help("write a number like `1.5`, a list like `[1,2,3]`, or the path of a .npy or .csv file")),
    }
}

fn read_by_content(path: &Path) -> Result<Given> {
    let (name, bytes): (String, Vec<u8>) = input::read(path, DATA_LIMIT)?;
    if files::is_npy(&bytes) {
        return Ok(Given(Form::Typed(files::read_npy_from(&name, &bytes[..], bytes.len() as u64)?, Some(name))));
    }
    let source: Source = Source::decode(name, &bytes)?;
    drop(bytes);
    let (numerals, doubts): (Numerals, Vec<Warning>) = files::read_csv(source)?;
    Ok(Given(Form::Table(numerals, doubts)))
}

impl From<Tensor> for Given {
    fn from(tensor: Tensor) -> Given {
        Given(Form::Typed(tensor, None))
    }
}

impl Given {
    /// Where a table may not have been read as it was meant.
    pub fn warnings(&self) -> &[Warning] {
        if let Form::Table(_, doubts) = &self.0 { doubts } else { &[] }
    }

    /// The shape for a parameter that takes any rank. A table has rank 2.
    pub fn shape(&self) -> &[usize] {
        match &self.0 {
            Form::Typed(tensor, _) => tensor.shape(),
            Form::List(numerals) | Form::Table(numerals, _) => &numerals.shape,
        }
    }

    /// The element type, unless the value is text.
    pub fn natural_elem(&self) -> Option<Scalar> {
        match &self.0 {
            Form::Typed(tensor, _) => Some(tensor.elem()),
            Form::List(_) | Form::Table(..) => None,
        }
    }

    /// Whether some element needs a floating-point type: a fraction, an infinity, a NaN or `-0.0`, but not `2.0`.
    pub fn has_fractions(&self) -> bool {
        let needs_float = |real: f64| real.fract() != 0.0 || (real == 0.0 && real.is_sign_negative());
        match &self.0 {
            Form::Typed(tensor, _) => {
                tensor.elem().is_float() && tensor.values().any(|value| needs_float(value.as_f64()))
            }
            Form::List(numerals) | Form::Table(numerals, _) => numerals.has_fractions(),
        }
    }

    /// The value with the element type and the rank of `param`, if nothing is lost. [`check`] sees to the extents.
    pub fn convert(&self, param: &Param) -> Result<Tensor> {
        let shape: Vec<usize> = self.shape_for(param)?;
        match &self.0 {
            Form::Typed(tensor, file) => files::cast(tensor, param.elem)?.map_err(|at| {
                let place: String =
                    if shape.is_empty() { String::new() } else { format!(" at {:?}", index(&shape, at)) };
                let file: String = file.as_ref().map_or_else(String::new, |file| format!(" in {file}"));
                let value: Const = tensor.get(at);
                loss(param, &format!("the {} {value}{place}{file}", value.ty), "convert the array to that type first")
            }),
            Form::List(numerals) | Form::Table(numerals, _) => numerals.parse(param.elem, &shape)?.map_err(|at| {
                let advice: &str = "only a finite decimal, such as `1.0` or `1e9`, is rounded";
                loss(param, numerals.text(at), advice).at(numerals.source.at(numerals.cells[at]))
            }),
        }
    }

    /// [`Given::convert`], with no copy of an array that already has the type.
    pub fn into_tensor(self, param: &Param) -> Result<Tensor> {
        match self.0 {
            Form::Typed(tensor, _) if tensor.elem() == param.elem && tensor.shape().len() == param.dims.len() => {
                Ok(tensor)
            }
            _ => self.convert(param),
        }
    }

    /// The shape at the rank of `param`. Text cannot spell every shape, so it has some leeway.
    fn shape_for(&self, param: &Param) -> Result<Vec<usize>> {
        let (shape, rank) = (self.shape(), param.dims.len());
        let unspelled = |dim: &Dim| if let Dim::Fixed(extent) = dim { *extent as usize } else { 0 };
        match (&self.0, shape, rank) {
            _ if shape.len() == rank => Ok(shape.to_vec()),
            (Form::Table(..), &[1, length] | &[length, 1], 1) => Ok(vec![length]),
            (Form::Table(..), [1, 1], 0) => Ok(Vec::new()),
            (Form::List(_) | Form::Table(..), [outer @ .., 0], _) if shape.len() < rank => {
                let inner = param.dims[outer.len()..].iter().map(unspelled);
                let mut padded: Vec<usize> = outer.iter().copied().chain(inner).collect();
                if !padded.contains(&0) {
                    padded[outer.len()] = 0;
                }
                Ok(padded)
            }
            (Form::Typed(_, Some(file)), ..) => Err(wrong_rank(param, file, shape)),
            (Form::Table(numerals, _), ..) => Err(wrong_rank(param, numerals.source.name(), shape)),
            _ => Err(wrong_rank(param, "its value", shape)),
        }
    }
}

/// The index of the element at a row-major position.
fn index(shape: &[usize], at: usize) -> Vec<usize> {
    (0..shape.len()).map(|axis| at / shape[axis + 1..].iter().product::<usize>() % shape[axis]).collect()
}

/// `advice` is for a floating-point parameter.
fn loss(param: &Param, value: &str, advice: &str) -> Error {
    let Param { name, elem, .. } = param;
    let error: Error = Error::input(format!("`{name}` is of type {elem}, which cannot hold {value} exactly"));
    match elem {
        Scalar::F32 | Scalar::F64 => error.help(advice),
        Scalar::Bool => error.help("it takes `true`, `false`, 0 or 1"),
        _ => error.help(format!("it takes whole numbers in the range {} to {}", elem.limits().0, elem.limits().1)),
    }
}

fn wrong_rank(param: &Param, origin: &str, shape: &[usize]) -> Error {
    let wanted: String = match param.dims.len() {
        0 => "a scalar".to_owned(),
        rank => format!("an array of rank {rank}, with shape {}", declared(param)),
    };
    let found: String = if shape.is_empty() { "is a scalar".to_owned() } else { format!("has shape {shape:?}") };
    Error::input(format!("`{}` must be {wanted}, but {origin} {found}", param.name))
}

/// The shape that a parameter states, as in `[n, 3, _]`.
fn declared(param: &Param) -> String {
    let dim = |dim: &Dim| match dim {
        Dim::Any => "_".to_owned(),
        Dim::Fixed(extent) => extent.to_string(),
        Dim::Named(name) => name.clone(),
    };
    format!("[{}]", param.dims.iter().map(dim).collect::<Vec<String>>().join(", "))
}

/// Verifies that `args` have the number, the types and the shapes that `function` states.
pub(crate) fn check(function: &Function, args: &[Tensor]) -> Result<()> {
    let params: &[Param] = &function.params;
    if args.len() != params.len() {
        let names: Vec<&str> = params.iter().map(|param| &*param.name).collect();
        let (name, names, given) = (&function.name, names.join(", "), args.len());
        return Err(Error::input(format!("`{name}` takes the arguments ({names}), but was given {given}")));
    }
    for (param, arg) in params.iter().zip(args) {
        if arg.elem() != param.elem {
            let (name, wanted, found) = (&param.name, param.elem, arg.elem());
            return Err(Error::input(format!("`{name}` is of type {wanted}, but its value is of type {found}")));
        } else if arg.shape().len() != param.dims.len() {
            return Err(wrong_rank(param, "its value", arg.shape()));
        }
    }
    params.iter().zip(args).try_for_each(|(param, arg)| check_extents(function, args, param, arg.shape()))
}

fn check_extents(function: &Function, args: &[Tensor], param: &Param, shape: &[usize]) -> Result<()> {
    let mismatch = || format!("`{}` must have shape {}, but has shape {shape:?}", param.name, declared(param));
    for (dim, &extent) in param.dims.iter().zip(shape) {
        match dim {
            Dim::Fixed(fixed) if *fixed != extent as i64 => return Err(Error::input(mismatch())),
            Dim::Named(size) => {
                let (first, axis) = function.axis_named(size).expect("this parameter has an axis of that name");
                let (other, other_shape) = (&function.params[first].name, args[first].shape());
                if other_shape[axis] != extent {
                    let reason: String = format!("`{other}`, of shape {other_shape:?}, sets `{size}`");
                    return Err(Error::input(format!("{}: {reason} to {}", mismatch(), other_shape[axis])));
                }
            }
            Dim::Any | Dim::Fixed(_) => {}
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn param(name: &str, elem: Scalar, dims: &[Dim]) -> Param {
        Param { name: name.to_owned(), elem, dims: dims.to_vec() }
    }

    fn value(text: &str, elem: Scalar, rank: usize) -> Result<Tensor> {
        read("v", text)?.into_tensor(&param("v", elem, &vec![Dim::Any; rank]))
    }

    #[test]
    fn numbers_and_lists() {
        assert_eq!(value(" -0.0", Scalar::F64, 0).unwrap(), Tensor::scalar(-0.0));
        assert_eq!(value("True", Scalar::Bool, 0).unwrap(), Tensor::scalar(true));
        let matrix = Tensor::new(&[2, 2], &[1u8, 2, 3, 4]).unwrap();
        assert_eq!(value("[[1,2], [3.0, 4,]]", Scalar::U8, 2).unwrap(), matrix);
        assert_eq!(value("[[1. 2.]\n [3. 4.]]", Scalar::U8, 2).unwrap(), matrix);
        for (text, fractions) in [("[1,2.0,-0,1e30]", false), ("[1,2.5]", true), ("-0.0", true), ("nan", true)] {
            let given = read("v", text).unwrap();
            assert_eq!((given.has_fractions(), given.natural_elem()), (fractions, None), "{text}");
        }
        assert!(Given::from(Tensor::scalar(f32::INFINITY)).has_fractions());
    }

    #[test]
    fn the_empty_list_is_any_empty_array() {
        let shape = |text: &str, dims: &[Dim]| {
            read("v", text).unwrap().convert(&param("v", Scalar::F32, dims)).unwrap().shape().to_vec()
        };
        assert_eq!(shape("[]", &[Dim::Any, Dim::Fixed(3)]), [0, 3]);
        assert_eq!(shape("[]", &[Dim::Fixed(3), Dim::Any]), [3, 0]);
        assert_eq!(shape("[]", &[Dim::Fixed(3), Dim::Fixed(2)]), [0, 2]);
        assert_eq!(shape("[[],[]]", &[Dim::Any, Dim::Any, Dim::Any]), [2, 0, 0]);
    }

    #[test]
    fn mistakes_name_the_parameter_and_the_cause() {
        for (text, rank, message) in [
            ("[1.5,2]", 1, "<argument v>:1:2: `v` is of type i32, which cannot hold 1.5 exactly"),
            ("99999999999", 0, "`v` is of type i32, which cannot hold 99999999999"),
            ("[[1,2],[3]]", 2, "<argument v>:1:8: this item has shape [1], but those before it have [2]"),
            ("[1,[2]]", 1, "<argument v>:1:4: this item has shape [1]"),
            ("[1,,2]", 1, "<argument v>:1:4: a number is missing"),
            ("[1,x]", 1, "`x` is not a number"),
            ("[1,2", 1, "never closed"),
            ("[1]]", 1, "more after the end"),
            (&"[".repeat(100_000), 1, "limit"),
            ("[1]", 0, "`v` must be a scalar, but its value has shape [1]"),
            ("1", 1, "`v` must be an array of rank 1"),
            ("1,5", 0, "the value `1,5` for `v` is not a number"),
            ("", 0, "for `v` is not a number"),
            ("gone.npy", 0, "cannot read gone.npy for `v`: no such file"),
            (".", 0, "not a file"),
        ] {
            let error = value(text, Scalar::I32, rank).unwrap_err();
            assert!(error.brief().contains(message), "{}", error.brief());
            assert!(error.to_string().starts_with("error"));
        }
    }

    #[test]
    fn files_convert_only_without_loss() {
        let folder = tempfile::tempdir().unwrap();
        let [npy, csv] = ["a.NPY", "a.csv"].map(|name| folder.path().join(name).display().to_string());
        files::write_npy(&npy, &Tensor::new(&[2, 2], &[1.0, 2.0, 0.5, 4.0]).unwrap()).unwrap();
        assert_eq!(read("v", &npy).unwrap().natural_elem(), Some(Scalar::F64));
        assert_eq!(value(&npy, Scalar::F32, 2).unwrap().to_vec::<f32>().unwrap(), [1.0, 2.0, 0.5, 4.0]);
        assert!(value(&npy, Scalar::I64, 2).unwrap_err().brief().contains(&format!("0.5 at [1, 0] in {npy}")));
        assert!(value(&npy, Scalar::F64, 1).unwrap_err().brief().contains("a.NPY has shape [2, 2]"));

        let utf16: Vec<u8> = "\u{feff}Größe\r\n1\r\n2.5\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        std::fs::write(&csv, utf16).unwrap();
        assert_eq!(value(&csv, Scalar::F64, 1).unwrap(), Tensor::new(&[2], &[1.0, 2.5]).unwrap());
        assert_eq!(value(&csv, Scalar::F64, 2).unwrap().shape(), [2, 1]);
        assert!(value(&csv, Scalar::I8, 1).unwrap_err().brief().contains("a.csv:3:1: `v` is of type i8"));
    }

    #[test]
    fn arguments_are_checked_against_the_signature() {
        let mut function = Function::new("f");
        function.declare(param("a", Scalar::F64, &[Dim::Fixed(2), Dim::Named("n".into())]));
        function.declare(param("x", Scalar::F64, &[Dim::Named("n".into())]));
        let zeros = |shape: &[usize]| Tensor::zeros(Scalar::F64, shape).unwrap();
        let message = |args: &[Tensor]| check(&function, args).unwrap_err().brief();
        check(&function, &[zeros(&[2, 3]), zeros(&[3])]).unwrap();
        assert_eq!(
            message(&[zeros(&[2, 3]), zeros(&[4])]),
            "`x` must have shape [n], but has shape [4]: `a`, of shape [2, 3], sets `n` to 3"
        );
        assert_eq!(message(&[zeros(&[1, 3]), zeros(&[3])]), "`a` must have shape [2, n], but has shape [1, 3]");
        assert!(message(&[zeros(&[2]), zeros(&[3])]).contains("rank 2"));
        assert!(message(&[zeros(&[2, 3]), Tensor::scalar(1i8)]).contains("i8"));
        assert_eq!(message(&[]), "`f` takes the arguments (a, x), but was given 0");
    }
}
