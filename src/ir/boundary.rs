//! How a C caller reaches a program's entry.
//!
//! The entry takes and gives *words*: a scalar is one, and an array is its pointer followed by one for each extent.
//! An [`Export`] says where each of them comes from and goes to. The stub and the header are both made from it.

use super::Scalar;

/// A function under the System V convention that runs the entry.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Export {
    pub symbol: String,
    pub params: Vec<Passed>,
    /// One for each word that the entry takes.
    pub words: Vec<Supply>,
    /// The arguments that are extents which the caller may have got wrong. One out of range is a failure.
    pub extents: Vec<usize>,
    /// An array that the entry allocated, and that none of these hands over, is released.
    pub deliveries: Vec<Delivery>,
    pub returns: Returns,
    /// What the header says of the function, a line each.
    pub remarks: Vec<String>,
    pub linkage: Linkage,
}

/// What a linker is told of the function.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Linkage {
    /// Its symbol, if that is not its name in C.
    pub label: Option<String>,
    pub visibility: Visibility,
    pub is_weak: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Visibility {
    #[default]
    Default,
    Hidden,
    Protected,
}

/// One parameter of the C function.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Passed {
    /// As the header has it, such as `const double *x`. It may use the types of `stdbool.h`, `stddef.h` and `stdint.h`.
    pub declaration: String,
    /// A pointer is a `U64`.
    pub ty: Scalar,
    /// For an array that `declaration` makes a `void *`.
    pub rows: Option<Rows>,
}

/// An array with rows of a variable length.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Rows {
    pub name: String,
    /// The members of a union of `void *` and a type that is compatible with the original one.
    pub members: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Supply {
    /// The C argument at this position. An integer is extended to 64 bits as its type says.
    Argument(usize),
    Constant(i64),
}

/// A word of the results, stored through a pointer argument unless that is null.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Delivery {
    pub word: usize,
    pub argument: usize,
    /// How many values of this type it lies past the pointer.
    pub index: usize,
    pub ty: Scalar,
    /// Whether the word points to an array that the entry allocated, which the caller then owns.
    pub is_block: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Returns {
    /// An `int` that is 0, or tells a failure. Nothing else can, so the other kinds print its message and abort.
    Status,
    Nothing,
    /// A word of the results, and how the header spells its type.
    Word(usize, Scalar, String),
}

impl Export {
    /// The symbol that the object defines for the function.
    pub fn label(&self) -> &str {
        self.linkage.label.as_deref().unwrap_or(&self.symbol)
    }

    pub fn hands_over_arrays(&self) -> bool {
        self.deliveries.iter().any(|delivery| delivery.is_block)
    }

    /// The function that releases the arrays which this one hands over.
    pub fn free_symbol(&self) -> Option<String> {
        self.hands_over_arrays().then(|| format!("{}_free", self.symbol))
    }

    /// The function that gives the message of a status.
    pub fn message_symbol(&self) -> Option<String> {
        (self.returns == Returns::Status).then(|| format!("{}_message", self.symbol))
    }

    pub fn global_symbols(&self) -> Vec<String> {
        [Some(self.label().to_owned()), self.free_symbol(), self.message_symbol()].into_iter().flatten().collect()
    }
}
