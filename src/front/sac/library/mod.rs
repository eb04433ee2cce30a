//! The array library. The definitions of a name are parsed when it is first called, so a program pays for what it uses.
//!
//! That rests on the layout of the files: each item starts a line, and only its closing `}` starts another. An item is
//! a `#define`, a function, or a line of macro uses that each define the name in their parentheses.

use std::collections::BTreeMap;
use std::sync::{LazyLock, OnceLock};

use super::syntax::{self, ast::Definition, ast::Unit};
use crate::source::Source;

const TEXT: &str = concat!(
    include_str!("scalars.sac"),
    include_str!("elementwise.sac"),
    include_str!("reductions.sac"),
    include_str!("structure.sac"),
    include_str!("collections.sac"),
);

#[derive(Default)]
struct Library {
    macros: String,
    names: BTreeMap<&'static str, Overloads>,
}

#[derive(Default)]
struct Overloads {
    items: Vec<&'static str>,
    needs_macros: bool,
    parsed: OnceLock<Unit>,
}

static LIBRARY: LazyLock<Library> = LazyLock::new(|| {
    let mut library: Library = Library::default();
    for item in items().filter(|item| !item.starts_with("//")) {
        if item.starts_with('#') {
            library.macros += item;
        } else if item.starts_with(char::is_uppercase) {
            for used in item.split_whitespace() {
                let name: &str = used.split(['(', ')']).nth(1).unwrap_or_default();
                let overloads: &mut Overloads = library.names.entry(name).or_default();
                overloads.items.push(used);
                overloads.needs_macros = true;
            }
        } else if let Some(name) = item.split_once('(').and_then(|(head, _)| head.rsplit(' ').next()) {
            library.names.entry(name).or_default().items.push(item);
        }
    }
    library
});

fn items() -> impl Iterator<Item = &'static str> {
    let starts = TEXT.match_indices('\n').map(|(at, _)| at + 1).filter(|&at| !TEXT[at..].starts_with([' ', '}']));
    starts.scan(0, |start: &mut usize, end| Some(&TEXT[std::mem::replace(start, end)..end]))
}

pub(super) fn names<'a>() -> impl Iterator<Item = &'a str> {
    LIBRARY.names.keys().copied()
}

/// The definitions of a name, the most specific first.
pub(super) fn definitions<'a>(name: &str) -> impl Iterator<Item = &'a Definition> {
    let parse = |overloads: &Overloads| {
        let macros: &str = if overloads.needs_macros { &LIBRARY.macros } else { "" };
        let source: Source = Source::new("<library>", format!("{macros}{}", overloads.items.join("\n")));
        syntax::parse(&source).expect("the library is well formed")
    };
    let unit: Option<&Unit> =
        LIBRARY.names.get(name).map(|overloads| overloads.parsed.get_or_init(|| parse(overloads)));
    unit.into_iter().flat_map(|unit| unit.definitions(name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reading_by_name_finds_what_reading_it_all_does() {
        let whole = syntax::parse(&Source::new("<library>", TEXT)).unwrap();
        assert_eq!(names().count(), whole.overloads.len());
        assert!(names().all(|name| definitions(name).count() == whole.overloads[name].len()));
    }
}
