//! The vector versions of libm's functions in glibc, which are right to within 4 ulp.

use std::sync::OnceLock;

use libloading::Library;

use super::Import;
use crate::ir::{Prim, Scalar};

/// The functions that libmvec had before glibc 2.35, as the last word of their symbols.
const OLDEST: [&str; 10] = ["sin", "sinf", "cos", "cosf", "exp", "expf", "log", "logf", "pow", "powf"];

/// Whether a symbol is one of libmvec's.
pub(crate) fn is_vector(symbol: &str) -> bool {
    symbol.starts_with("_ZGV")
}

/// The minor version of the first glibc 2 that has a symbol, if it is one of libmvec's.
pub(crate) fn first_glibc(symbol: &str) -> Option<u32> {
    let (_, function) = symbol.rsplit_once('_').filter(|_| is_vector(symbol))?;
    Some(if OLDEST.contains(&function) { 22 } else { 35 })
}

/// The function that applies `prim` to vectors of this many lanes, if this machine has it.
pub(super) fn find(prim: Prim, ty: Scalar, lanes: usize) -> Option<Import> {
    static LIBRARY: OnceLock<Option<Library>> = OnceLock::new();
    // The letter is that of the x86-64 vector function ABI for SSE, AVX2 or AVX-512.
    let letter: char = match lanes * ty.bytes() {
        16 => 'b',
        32 => 'd',
        _ => 'e',
    };
    let name: String = format!("_ZGV{letter}N{lanes}{}_{}", "v".repeat(prim.arity()), prim.libm(ty)?.0);
    // SAFETY: loading this part of the C library runs no code that has requirements of its own.
    let library: &Library = LIBRARY.get_or_init(|| unsafe { Library::new("libmvec.so.1") }.ok()).as_ref()?;
    // SAFETY: only the address is taken, and the library stays loaded.
    let address: usize = *unsafe { library.get::<unsafe extern "C" fn()>(name.as_bytes()) }.ok()? as usize;
    Some(Import::Math(name, address))
}
