//! CBLAS libraries that are loaded at run time. One that is accepted is never unloaded.

use std::error::Error as _;
use std::ffi::{CStr, c_char, c_int};
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::{self, ThreadId};

use super::builtin;
use crate::source::{Error, Result};

/// The names under which systems install OpenBLAS.
const OPENBLAS: [&str; 3] = ["libopenblas.so.0", "libopenblas.so", "libopenblas.dylib"];
/// OpenBLAS's names for its kernels that use AVX-512, and for those that use AVX2 and FMA.
const AVX512_KERNELS: [&str; 3] = ["skylakex", "cooperlake", "sapphirerapids"];
const AVX2_KERNELS: [&str; 2] = ["haswell", "zen"];
/// The functions that set the number of threads in OpenBLAS, MKL, BLIS and FlexiBLAS.
const SETTERS: [&str; 4] =
    ["openblas_set_num_threads", "MKL_Set_Num_Threads", "bli_thread_set_num_threads", "flexiblas_set_num_threads"];

/// What the symbols of a library may start with. The wheels of NumPy and SciPy have an OpenBLAS with the second.
const PREFIXES: [&str; 2] = ["", "scipy_"];
/// What the symbols of a build for 64-bit integers may end with.
const WIDE_SUFFIXES: [&str; 2] = ["64_", "_64"];

/// Every library in use, by the name that it was asked for. Two names may lead to one library.
static LOADED: Mutex<Vec<(PathBuf, &'static Shared)>> = Mutex::new(Vec::new());
static TUNED: OnceLock<Option<&'static Shared>> = OnceLock::new();

/// BLIS takes 64 bits. The others take an `int`, which is the low half of the same register.
type Setter = unsafe extern "C" fn(i64);
/// `cblas_?dot`, with integers as wide as any build takes.
pub(super) type WideDot<T> = unsafe extern "C" fn(i64, *const T, i64, *const T, i64) -> T;

#[derive(Debug)]
pub(super) struct Shared {
    library: libloading::Library,
    /// What comes before the usual name in each of its symbols.
    pub prefix: &'static str,
    setter: Option<Setter>,
    runs: Mutex<Runs>,
}

/// A library has one number of threads for the whole process.
#[derive(Debug, Default)]
struct Runs {
    /// Each run under way, with the number of threads that it asks for.
    active: Vec<(ThreadId, usize)>,
    /// What the library was last told, or 0.
    told: usize,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Shared {
    /// A file of that name, or else what the system's loader finds for it.
    pub fn load(path: &Path) -> Result<&'static Shared> {
        Shared::load_exactly(&std::fs::canonicalize(path).unwrap_or_else(|_| path.to_owned()))
            .map_err(|cause| Error::input(format!("cannot use {} as a BLAS library: {cause}", path.display())))
    }

    /// Any shared library. It stays loaded even if it is then refused, since it may have started threads.
    pub fn open(name: &Path) -> std::result::Result<&'static mut Shared, String> {
        if name.is_absolute() && is_cut_short(name) == Some(true) {
            return Err("the file is cut short".to_owned());
        }
        // SAFETY: loading runs the library's initializers, and the user has asked for its code to be run.
        let library = unsafe { libloading::Library::new(name) }.map_err(|error| plain_cause(name, &error))?;
        Ok(Box::leak(Box::new(Shared { library, prefix: "", setter: None, runs: Mutex::default() })))
    }

    fn load_exactly(name: &Path) -> std::result::Result<&'static Shared, String> {
        let mut loaded = lock(&LOADED);
        if let Some(&(_, shared)) = loaded.iter().find(|(other, _)| other == name) {
            return Ok(shared);
        }
        let shared: &mut Shared = Shared::open(name)?;
        shared.find_prefix();
        shared.check()?;
        // SAFETY: each of these functions takes one integer and gives nothing.
        shared.setter = SETTERS.iter().find_map(|setter| unsafe { shared.function::<Setter>(setter) });
        let is_same =
            |other: &&Shared| builtin::symbols().all(|symbol| other.address(symbol) == shared.address(symbol));
        let shared: &'static Shared = loaded.iter().map(|&(_, other)| other).find(is_same).unwrap_or(shared);
        loaded.push((name.to_owned(), shared));
        Ok(shared)
    }

    /// Whether it has a CBLAS routine whose symbol has this ending.
    fn has_routines(&self, suffix: &str) -> bool {
        builtin::symbols().any(|symbol| self.address(&format!("{symbol}{suffix}")).is_some())
    }

    /// Takes the first prefix under which there are routines, for integers of either width.
    fn find_prefix(&mut self) {
        let fits = |prefix: &&'static str| {
            self.prefix = prefix;
            self.has_routines("") || WIDE_SUFFIXES.iter().any(|suffix| self.has_routines(suffix))
        };
        self.prefix = PREFIXES.into_iter().find(fits).unwrap_or_default();
    }

    /// Refuses a library that generated code cannot call.
    fn check(&self) -> std::result::Result<(), &'static str> {
        // SAFETY: these are the CBLAS signatures, apart from the width of integers that are passed in registers.
        let wide: bool = unsafe {
            self.function("cblas_ddot").is_some_and(|dot| takes_wide_integers::<f64>(dot))
                || self.function("cblas_sdot").is_some_and(|dot| takes_wide_integers::<f32>(dot))
        };
        let has_usual: bool = self.has_routines("");
        if wide || (!has_usual && WIDE_SUFFIXES.iter().any(|suffix| self.has_routines(suffix))) {
            Err(match self.prefix {
                "" => "it is built for 64-bit integers (ILP64); use its build for 32-bit integers (LP64)",
                _ => "it is built for 64-bit integers (ILP64), as NumPy's is; SciPy's has 32-bit integers (LP64)",
            })
        } else if has_usual {
            Ok(())
        } else if self.address("dgemm_").is_some() {
            Err("it has the Fortran interface, but no CBLAS routine such as `cblas_dgemm`")
        } else {
            Err("it has no CBLAS routine such as `cblas_dgemm`")
        }
    }

    /// An installed OpenBLAS whose kernels use this CPU's widest vectors. The first call loads it.
    pub fn find_tuned() -> Option<&'static Shared> {
        *TUNED.get_or_init(|| {
            let installed: &Shared = Shared::installed()?;
            is_tuned(&installed.kernel()?, pulp::Arch::new()).then_some(installed)
        })
    }

    /// What [`Shared::find_tuned`] has found, if it has been called.
    pub fn tuned_if_loaded() -> Option<&'static Shared> {
        TUNED.get().copied().flatten()
    }

    /// Only the loader is asked, so a file in the working directory is never loaded unasked.
    pub fn installed() -> Option<&'static Shared> {
        OPENBLAS.iter().find_map(|name| Shared::load_exactly(Path::new(name)).ok())
    }

    /// The name of the kernels that OpenBLAS has picked for this CPU.
    fn kernel(&self) -> Option<String> {
        // SAFETY: the function takes nothing, and gives a C string that lives as long as the library.
        unsafe {
            let name: *const c_char =
                self.function::<unsafe extern "C" fn() -> *const c_char>("openblas_get_corename")?();
            (!name.is_null()).then(|| CStr::from_ptr(name).to_string_lossy().into_owned())
        }
    }

    pub fn address(&self, symbol: &str) -> Option<usize> {
        // SAFETY: any symbol's address can be read as a number.
        unsafe { self.function::<usize>(symbol) }.filter(|&address| address != 0)
    }

    /// # Safety
    /// `F` must be the type of a pointer to the symbol.
    unsafe fn function<F: Copy>(&self, symbol: &str) -> Option<F> {
        // SAFETY: the caller vouches for the type, and the library is never unloaded.
        unsafe { self.library.get::<F>(format!("{}{symbol}", self.prefix).as_str()) }.ok().map(|found| *found)
    }

    pub fn begin_run(&self, threads: usize) {
        let mut runs = lock(&self.runs);
        runs.active.push((thread::current().id(), threads));
        self.tell(&mut runs);
    }

    pub fn end_run(&self) {
        let (mut runs, this) = (lock(&self.runs), thread::current().id());
        if let Some(last) = runs.active.iter().rposition(|&(thread, _)| thread == this) {
            runs.active.remove(last);
        }
        self.tell(&mut runs);
    }

    /// Sets the number of threads of the innermost run, unless another thread may be inside the library.
    fn tell(&self, runs: &mut Runs) {
        let (Some(setter), Some(&(_, threads))) = (self.setter, runs.active.last()) else { return };
        if threads != runs.told && runs.active.iter().all(|&(thread, _)| thread == thread::current().id()) {
            // SAFETY: no routine is running, and a setter takes any positive `int`.
            unsafe { setter(threads.min(c_int::MAX as usize) as i64) };
            runs.told = threads;
        }
    }
}

/// Whether OpenBLAS's `kernel` uses the vectors of `cpu`. A version older than the CPU may fall back to SSE.
pub(super) fn is_tuned(kernel: &str, cpu: pulp::Arch) -> bool {
    let among = |names: &[&str]| names.iter().any(|name| name.eq_ignore_ascii_case(kernel));
    match cpu {
        #[cfg(target_arch = "x86_64")]
        pulp::Arch::V4(_) => among(&AVX512_KERNELS),
        #[cfg(target_arch = "x86_64")]
        pulp::Arch::V3(_) => among(&AVX2_KERNELS),
        // The built-in routines are at their weakest on other CPUs.
        _ => true,
    }
}

/// Asks for a dot product whose length is 1 as a 32-bit integer, and negative, so empty, as a 64-bit one.
///
/// # Safety
/// `dot` must be a CBLAS dot product of either width.
pub(super) unsafe fn takes_wide_integers<T: From<f32> + PartialEq>(dot: WideDot<T>) -> bool {
    let one: T = T::from(1.0);
    // SAFETY: at most one element is read.
    unsafe { dot(-1 << 32 | 1, &one, 1, &one, 1) != one }
}

/// Whether a 64-bit ELF file ends before its section headers, which come last. The loader would die of a signal.
fn is_cut_short(path: &Path) -> Option<bool> {
    let (mut file, mut header) = (File::open(path).ok()?, [0u8; 48]);
    file.read_exact(&mut header).ok()?;
    let sections: u64 = u64::from_le_bytes(*header.last_chunk()?);
    Some(header.starts_with(b"\x7fELF\x02\x01") && sections > file.metadata().ok()?.len())
}

/// Why the loader refused `name`.
fn plain_cause(name: &Path, error: &libloading::Error) -> String {
    let report: String = error.source().map_or_else(|| error.to_string(), ToString::to_string);
    let report: &str = report.strip_prefix(&format!("{}: ", name.display())).unwrap_or(&report);
    if report.starts_with("cannot open shared object file: No such file") {
        "no such file".to_owned()
    } else if name.is_dir() || ["invalid ELF header", "file too short"].contains(&report) {
        "it is not a shared library".to_owned()
    } else {
        report.to_owned()
    }
}
