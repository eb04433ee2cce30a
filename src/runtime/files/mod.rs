//! Values as users save and type them: `.npy` files, tables and nested lists.

mod cast;
mod csv;
mod doubts;
mod dtype;
mod list;
mod npy;
mod numerals;
mod whole;

pub(super) use cast::cast;
pub(super) use csv::read_csv;
pub(super) use list::read_list;
pub(crate) use npy::{is_npy, read_npy, read_npy_from, write_npy};
pub(super) use numerals::{Numerals, is_numeral};
pub(crate) use whole::{check_place, write_whole};
