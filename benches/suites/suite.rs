//! What a folder's `suite.json` says of its kernels.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::Value;

pub const SUITES: [&str; 4] = ["kernels", "idioms", "spellings", "lanes"];

pub type Sizes = BTreeMap<String, usize>;

/// A function, in the C file of its name.
#[derive(Deserialize)]
pub struct Kernel {
    pub name: String,
    #[serde(skip)]
    pub source: PathBuf,
    pub returns: String,
    pub params: Vec<Param>,
    /// It is checked at both of these sizes, and timed at the second.
    pub small: Sizes,
    pub bench: Sizes,
    /// A float is wrong if it is off by more than this share of the largest in its array, and an integer if at all.
    pub tolerance: f64,
    /// The share of an array that may be wrong.
    pub outliers: f64,
    /// The kernels of one family do the same work, spelled differently.
    pub family: Option<String>,
    /// Unless this is false, saturate is told the typical sizes and the scratch arrays.
    pub hinted: Option<bool>,
}

#[derive(Deserialize)]
pub struct Param {
    pub name: String,
    #[serde(rename = "type")]
    pub ty: String,
    /// Row-major extents.
    pub shape: Vec<Value>,
    pub role: Role,
    /// A kind, and then its arguments.
    pub fill: Option<Vec<Value>>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Size,
    Scalar,
    In,
    /// Wholly written.
    Out,
    Inout,
    /// Its first and last contents do not count.
    Scratch,
    Null,
    /// The array that its fill names.
    Same,
}

pub fn read(suite: &str) -> Vec<Kernel> {
    #[derive(Deserialize)]
    struct File {
        kernels: Vec<Kernel>,
    }
    let folder: PathBuf = Path::new(env!("CARGO_MANIFEST_DIR")).join("benches/suites").join(suite);
    let text: String = std::fs::read_to_string(folder.join("suite.json")).expect("the suite is there");
    let mut kernels: Vec<Kernel> = serde_json::from_str::<File>(&text).expect("the suite is well formed").kernels;
    kernels.iter_mut().for_each(|kernel| kernel.source = folder.join(format!("{}.c", kernel.name)));
    kernels
}

/// The value of `3`, `"n"` or `"n-2"`.
pub fn number(term: &Value, sizes: &Sizes) -> f64 {
    let Some(text) = term.as_str() else { return term.as_f64().expect("a term is a number or a text") };
    let (name, offset): (&str, &str) = text.split_at(text.find(['+', '-']).unwrap_or(text.len()));
    sizes[name] as f64 + if offset.is_empty() { 0.0 } else { offset.parse::<f64>().expect("an offset is a number") }
}
