//! Scalars and arrays as nested lists, in the form that `--arg` reads.

use std::io::{Result, Write};

use crate::ir::Tensor;

/// Writes a tensor as it goes, so that a large one takes no memory. As JSON, what is not finite is a string.
pub(crate) fn write(out: &mut dyn Write, tensor: &Tensor, as_json: bool) -> Result<()> {
    write_part(out, tensor, tensor.shape(), &mut 0, as_json)
}

fn write_part(out: &mut dyn Write, tensor: &Tensor, shape: &[usize], next: &mut usize, as_json: bool) -> Result<()> {
    let Some((&extent, inner)) = shape.split_first() else {
        let value = tensor.get(*next);
        *next += 1;
        return if as_json && !value.as_f64().is_finite() {
            write!(out, "\"{value}\"")
        } else {
            write!(out, "{value}")
        };
    };
    out.write_all(b"[")?;
    for position in 0..extent {
        out.write_all(if position == 0 { b"" } else { b", " })?;
        write_part(out, tensor, inner, next, as_json)?;
    }
    out.write_all(b"]")
}
