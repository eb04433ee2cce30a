//! Names from any language as identifiers that C and C++ both take.

use std::collections::BTreeSet;

use crate::source::{Error, Result};

/// The keywords of either language, and what compilers and the standard headers define as macros.
const RESERVED: &str = "\
    alignas alignof and and_eq asm assert auto bitand bitor bool break case catch char class co_await co_return \
    co_yield compl complex concept const const_cast consteval constexpr constinit continue decltype default delete do \
    double dynamic_cast else enum errno explicit export extern false float for friend goto if imaginary inline int \
    linux long main mutable namespace new noexcept noreturn not not_eq nullptr offsetof operator or or_eq private \
    protected public register reinterpret_cast requires restrict return short signed sizeof static static_assert \
    static_cast std stderr stdin stdout struct switch template this thread_local throw true try typedef typeid \
    typename typeof typeof_unqual union unix unsigned using virtual void volatile while xor xor_eq \
    BUFSIZ EOF I INFINITY NAN NULL";

fn is_reserved(name: &str) -> bool {
    let is_macro: bool = !name.contains(|c: char| c.is_ascii_lowercase())
        && (name.starts_with("SATURATE_") || ["_MAX", "_MIN", "_WIDTH"].iter().any(|end| name.ends_with(end)));
    let is_type: bool = name.strip_suffix("_t").is_some_and(|stem| {
        ["int", "uint", "char", "wchar", "size", "ptrdiff", "max_align"].iter().any(|start| stem.starts_with(start))
    });
    is_macro || is_type || RESERVED.split_whitespace().any(|word| word == name)
}

/// The letters and digits of `name`, with one underscore for whatever lies between, and `prefix` if it needs one.
fn spelled(name: &str, prefix: &str) -> String {
    let mut words: Vec<&str> =
        name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
    if !words.first().is_some_and(|word| word.starts_with(|c: char| c.is_ascii_alphabetic())) {
        words.insert(0, prefix);
    }
    words.join("_")
}

/// Whether this process has a function of that name from the C library or libm. A global one would replace it.
fn is_in_libc(name: &str) -> bool {
    ["libc.so.6", "libm.so.6"].into_iter().any(|library| {
        // SAFETY: both libraries are loaded already, and the symbol is not used.
        unsafe { libloading::Library::new(library).is_ok_and(|library| library.get::<usize>(name).is_ok()) }
    })
}

/// The exported function's name: the `chosen` one, else that of the `entry`, or for `main` the `stem` of its file.
pub(crate) fn symbol(chosen: Option<&str>, entry: &str, stem: &str) -> Result<String> {
    let Some(name) = chosen else {
        let name: String = spelled(if entry == "main" { stem } else { entry }, "kernel");
        return Ok(if is_reserved(&name) || is_in_libc(&name) { name + "_kernel" } else { name });
    };
    let is_identifier: bool =
        name.starts_with(|c: char| !c.is_ascii_digit()) && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    match (is_identifier, is_reserved(name)) {
        (true, false) => Ok(name.to_owned()),
        (true, true) => Err(Error::input(format!("the function cannot be named `{name}`: C or C++ reserves that"))),
        (false, _) => Err(Error::input(format!("the function cannot be named `{name}`: that is no C identifier"))
            .help("use letters, digits and `_`, and start with a letter")),
    }
}

/// The names of one function's parameters.
#[derive(Default)]
pub(super) struct Names(BTreeSet<String>);

impl Names {
    /// An identifier like `name` that has not been given out.
    pub fn fresh(&mut self, name: &str) -> String {
        let stem: String = spelled(name, "x");
        let mut name: String = if is_reserved(&stem) { format!("{stem}_") } else { stem.clone() };
        let mut serial: usize = 1;
        while !self.0.insert(name.clone()) {
            serial += 1;
            name = format!("{stem}_{serial}");
        }
        name
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parameters_get_distinct_identifiers() {
        let mut names = Names::default();
        let given = ["a-b", "a.b", "new", "new_", "θ", "2d", "__x", "int8_t", "delta_t"].map(|name| names.fresh(name));
        assert_eq!(given, ["a_b", "a_b_2", "new_", "new_2", "x", "x_2d", "x_2", "int8_t_", "delta_t"]);
    }

    #[test]
    fn a_function_never_replaces_one_of_the_c_library_unasked() {
        assert_eq!(symbol(None, "main", "red-black").unwrap(), "red_black");
        assert_eq!(symbol(None, "main", "main").unwrap(), "main_kernel");
        assert_eq!(symbol(None, "hypot", "p").unwrap(), "hypot_kernel");
        assert_eq!(symbol(Some("hypot"), "f", "p").unwrap(), "hypot");
        assert!(["", "2x", "a b", "class"].into_iter().all(|name| symbol(Some(name), "f", "p").is_err()));
    }
}
