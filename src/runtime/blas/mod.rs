//! Where the CBLAS routines that generated code calls come from: this crate, or a shared library.

mod builtin;
mod kernels;
mod shared;
#[cfg(test)]
mod tests;
mod view;

use std::marker::PhantomData;
use std::path::PathBuf;
use std::str::FromStr;

use crate::ir::{Instance, Routine, output};
use crate::source::{Error, Result};
use shared::Shared;

/// Which library supplies `dot`, `axpy`, `gemv` and `gemm`.
///
/// ```
/// use saturate::Blas;
/// assert_eq!("builtin".parse::<Blas>()?, Blas::Builtin);
/// assert_eq!("libblis.so.4".parse::<Blas>()?, Blas::Library("libblis.so.4".into()));
/// # Ok::<(), saturate::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Blas {
    /// The built-in routines, but `gemm` from an installed OpenBLAS if that has kernels for this CPU.
    #[default]
    Auto,
    /// Routines that need nothing installed.
    Builtin,
    /// No routines: everything is generated loops.
    None,
    /// A CBLAS shared library with 32-bit integers, by its path or by a name that the system's loader knows.
    Library(PathBuf),
}

const WORDS: [(&str, Blas); 3] = [("auto", Blas::Auto), ("builtin", Blas::Builtin), ("none", Blas::None)];

impl FromStr for Blas {
    type Err = Error;

    fn from_str(text: &str) -> Result<Blas> {
        if text.is_empty() {
            return Err(Error::input("expected `auto`, `builtin`, `none` or the path of a CBLAS library"));
        }
        Ok(WORDS
            .into_iter()
            .find(|(word, _)| *word == text)
            .map_or_else(|| Blas::Library(text.into()), |(_, blas)| blas))
    }
}

/// The routines of one [`Blas`], for one number of threads. The addresses that it gives are valid for ever.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Library {
    provider: Provider,
    /// The functions of the routines that name a library of their own.
    own: &'static [(&'static str, usize)],
    threads: usize,
}

#[derive(Clone, Copy, Debug)]
enum Provider {
    Auto,
    Builtin,
    None,
    Shared(&'static Shared),
}

impl Library {
    /// Only a path is loaded here, and only the first time.
    pub fn open(blas: &Blas, threads: usize) -> Result<Library> {
        let provider: Provider = match blas {
            Blas::Auto => Provider::Auto,
            Blas::Builtin => Provider::Builtin,
            Blas::None => Provider::None,
            Blas::Library(path) => {
                let suggest = |error: Error| error.suggest(&path.to_string_lossy(), WORDS.map(|(word, _)| word));
                Provider::Shared(Shared::load(path).map_err(suggest)?)
            }
        };
        Ok(Library { provider, own: &[], threads: threads.max(1) })
    }

    /// Loads the libraries that routines name.
    pub fn with_routines(self, routines: &[&'static Routine]) -> Result<Library> {
        let mut own: Vec<(&str, usize)> = Vec::new();
        for (routine, (path, location)) in
            routines.iter().filter_map(|routine| Some((routine, routine.library.as_ref()?)))
        {
            let refusal =
                |cause: String| Error::input(format!("cannot use {}: {cause}", path.display())).at(location.clone());
            let shared: &Shared = Shared::open(path).map_err(refusal)?;
            for Instance { symbol, .. } in &routine.instances {
                own.push((
                    symbol,
                    shared.address(symbol).ok_or_else(|| refusal(format!("it has no function `{symbol}`")))?,
                ));
            }
        }
        Ok(Library { own: own.leak(), ..self })
    }

    /// Whether [`Library::resolve`] has this symbol. It loads a library only for one that is not built in.
    pub fn offers(&self, symbol: &str) -> bool {
        (matches!(self.provider, Provider::Auto) && builtin::address(symbol).is_some())
            || self.resolve(symbol).is_some()
    }

    /// Whether it may have this symbol, as far as can be told without loading anything.
    pub fn may_offer(&self, symbol: &str) -> bool {
        (matches!(self.provider, Provider::Auto) && symbol.starts_with("cblas_")) || self.resolve(symbol).is_some()
    }

    /// The address of a C function. Call it while [`Library::enter`] holds.
    pub fn resolve(&self, symbol: &str) -> Option<usize> {
        if let Some(&(_, address)) = self.own.iter().find(|(name, _)| *name == symbol) {
            return Some(address);
        }
        match self.provider {
            _ if symbol == output::PRINT_SYMBOL => Some(output::print_bytes as *const () as usize),
            // The other routines are bound by memory, so no library repays the time that it takes to load.
            Provider::Auto if matches!(symbol, "cblas_sgemm" | "cblas_dgemm") => {
                Shared::find_tuned().and_then(|tuned| tuned.address(symbol)).or_else(|| builtin::address(symbol))
            }
            Provider::Auto if symbol.starts_with("cblas_") => {
                builtin::address(symbol).or_else(|| Shared::find_tuned()?.address(symbol))
            }
            Provider::Auto | Provider::Builtin => builtin::address(symbol),
            Provider::None => None,
            Provider::Shared(shared) => shared.address(symbol),
        }
    }

    /// The name by which a linker finds a C function.
    pub fn link_name(&self, symbol: &str) -> String {
        match self.provider {
            Provider::Shared(shared) if self.own.iter().all(|(name, _)| *name != symbol) => {
                format!("{}{symbol}", shared.prefix)
            }
            _ => symbol.to_owned(),
        }
    }

    /// Makes the routines that this thread calls use this library's number of threads, until the guard is dropped.
    /// Resolve the symbols first.
    pub fn enter(&self) -> Entered {
        let shared: Option<&Shared> = match self.provider {
            Provider::Auto => Shared::tuned_if_loaded(),
            Provider::Shared(shared) => Some(shared),
            Provider::Builtin | Provider::None => None,
        };
        shared.inspect(|shared| shared.begin_run(self.threads));
        Entered { outer_threads: builtin::THREADS.replace(self.threads), shared, thread_bound: PhantomData }
    }
}

/// A run that may call routines. Guards nest.
#[must_use = "the number of threads holds only while the guard lives"]
pub(crate) struct Entered {
    outer_threads: usize,
    shared: Option<&'static Shared>,
    thread_bound: PhantomData<*const ()>,
}

impl Drop for Entered {
    fn drop(&mut self) {
        builtin::THREADS.set(self.outer_threads);
        self.shared.inspect(|shared| shared.end_run());
    }
}
