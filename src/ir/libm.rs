//! Finds math functions in the system's C library.
//!
//! The symbols that this program is linked with will not do. Rust's runtime defines some of them itself, such as
//! `cbrt`, with other last bits than objects get from `-lm`.

use std::sync::OnceLock;

use libloading::Library;

/// glibc's math library. Where there is none, as under a static link, the linked functions serve.
const NAME: &str = "libm.so.6";

/// The system's function of this name, or else `linked`.
///
/// # Safety
/// `F` must be the type of a pointer to that function.
pub(super) unsafe fn function<F: Copy>(name: &str, linked: F) -> F {
    static LIBRARY: OnceLock<Option<Library>> = OnceLock::new();
    // SAFETY: loading this part of the C library runs no code that has requirements of its own.
    let library: &Option<Library> = LIBRARY.get_or_init(|| unsafe { Library::new(NAME) }.ok());
    // SAFETY: the caller vouches for the type, and the library stays loaded.
    library.as_ref().and_then(|library| unsafe { library.get::<F>(name) }.ok()).map_or(linked, |found| *found)
}
