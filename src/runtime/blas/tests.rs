//! The built-in routines and an installed OpenBLAS against plain loops.
//!
//! The values are small integers, so every order of summation gives the same bits. The gaps between an operand's
//! elements hold NaN, which shows if one is read or written.

use std::io::Write;
use std::mem::transmute_copy;

use fastrand::Rng;
use pulp::Arch;

use super::builtin::{NO_TRANSPOSE, ROW_MAJOR, THREADS};
use super::kernels::{self, Real};
use super::shared::{Shared, is_tuned, takes_wide_integers};
use super::view::Matrix;
use super::{Blas, Library, Provider};

type Dot<T> = unsafe extern "C" fn(i32, *const T, i32, *const T, i32) -> T;
type Axpy<T> = unsafe extern "C" fn(i32, T, *const T, i32, *mut T, i32);
type Gemv<T> = unsafe extern "C" fn(i32, i32, i32, i32, T, *const T, i32, *const T, i32, T, *mut T, i32);
type Gemm<T> = unsafe extern "C" fn(i32, i32, i32, i32, i32, i32, T, *const T, i32, *const T, i32, T, *mut T, i32);

#[derive(Clone)]
struct Operand<T> {
    data: Vec<T>,
    rows: usize,
    columns: usize,
    /// The distances between rows and between columns.
    strides: (usize, usize),
    leading: i32,
}

impl<T: Real> Operand<T> {
    fn new(rng: &mut Rng, rows: usize, columns: usize, by_rows: bool) -> Operand<T> {
        let leading: usize = (if by_rows { columns } else { rows }).max(1) + 2 * rng.usize(..2);
        let data: Vec<T> = vec![T::nan(); leading * (if by_rows { rows } else { columns }) + 16];
        let strides: (usize, usize) = if by_rows { (leading, 1) } else { (1, leading) };
        let mut operand: Operand<T> = Operand { data, rows, columns, strides, leading: leading as i32 };
        operand.update(|_, _, _| T::from(rng.i8(-2..=2)).unwrap());
        operand
    }

    /// A column, whose leading dimension is its stride.
    fn vector(rng: &mut Rng, len: usize) -> Operand<T> {
        Operand::new(rng, len, 1, true)
    }

    fn at(&self, row: usize, column: usize) -> T {
        self.data[row * self.strides.0 + column * self.strides.1]
    }

    fn update(&mut self, mut value: impl FnMut(usize, usize, T) -> T) {
        for (row, column) in (0..self.rows).flat_map(|row| (0..self.columns).map(move |column| (row, column))) {
            self.data[row * self.strides.0 + column * self.strides.1] = value(row, column, self.at(row, column));
        }
    }

    /// `alpha a b + beta self`. If `beta` is zero, the values of `self` are spoiled first.
    fn expect_product(&mut self, alpha: T, a: &Operand<T>, b: &Operand<T>, beta: T) -> Operand<T> {
        let mut expected: Operand<T> = self.clone();
        let sum =
            |row: usize, column: usize| (0..a.columns).fold(T::zero(), |sum, k| sum + a.at(row, k) * b.at(k, column));
        expected.update(|row, column, old| alpha * sum(row, column) + beta * old);
        self.update(|_, _, old| if beta.is_zero() { T::nan() } else { old });
        expected
    }

    fn same(&self, other: &Operand<T>) -> bool {
        self.data.iter().zip(&other.data).all(|(a, b)| a == b || (a.is_nan() && b.is_nan()))
    }
}

/// Calls the routines of one element type with random layouts and factors.
struct Trial<T> {
    rng: Rng,
    routines: (Dot<T>, Axpy<T>, Gemv<T>, Gemm<T>),
}

impl<T: Real> Trial<T> {
    fn new(library: &Library) -> Trial<T> {
        let letter: char = if size_of::<T>() == 4 { 's' } else { 'd' };
        let address = |name: &str| library.resolve(&format!("cblas_{letter}{name}")).unwrap();
        let [dot, axpy, gemv, gemm] = ["dot", "axpy", "gemv", "gemm"].map(address);
        // SAFETY: these are the CBLAS signatures.
        let routines =
            unsafe { (transmute_copy(&dot), transmute_copy(&axpy), transmute_copy(&gemv), transmute_copy(&gemm)) };
        Trial { rng: Rng::with_seed(5), routines }
    }

    fn factor(&mut self) -> T {
        T::from([0.0, 1.0, -1.0, 0.5, 3.0][self.rng.usize(..5)]).unwrap()
    }

    /// A code for a transposition, and a matrix that has these extents after it.
    fn matrix(&mut self, order: i32, rows: usize, columns: usize) -> (i32, Operand<T>) {
        let code: i32 = NO_TRANSPOSE + self.rng.i32(0..3);
        (code, Operand::new(&mut self.rng, rows, columns, (order == ROW_MAJOR) == (code == NO_TRANSPOSE)))
    }

    fn vectors(&mut self, n: usize) {
        let (alpha, x, mut y) = (self.factor(), Operand::vector(&mut self.rng, n), Operand::vector(&mut self.rng, n));
        // SAFETY: the operands have these extents and strides.
        let dot: T = unsafe { self.routines.0(n as i32, x.data.as_ptr(), x.leading, y.data.as_ptr(), y.leading) };
        assert!(dot == (0..n).fold(T::zero(), |sum, at| sum + x.at(at, 0) * y.at(at, 0)), "dot of {n}");
        let mut expected: Operand<T> = y.clone();
        expected.update(|at, _, old| old + alpha * x.at(at, 0));
        // SAFETY: as above.
        unsafe { self.routines.1(n as i32, alpha, x.data.as_ptr(), x.leading, y.data.as_mut_ptr(), y.leading) };
        assert!(y.same(&expected), "axpy of {n}");
    }

    fn gemv(&mut self, outputs: usize, inputs: usize) {
        let (order, alpha, beta) = (ROW_MAJOR + self.rng.i32(0..2), self.factor(), self.factor());
        let (code, a) = self.matrix(order, outputs, inputs);
        let (x, mut y) = (Operand::vector(&mut self.rng, inputs), Operand::vector(&mut self.rng, outputs));
        let expected: Operand<T> = y.expect_product(alpha, &a, &x, beta);
        let [m, n] = (if code == NO_TRANSPOSE { [outputs, inputs] } else { [inputs, outputs] }).map(|len| len as i32);
        let (pa, px, py) = (a.data.as_ptr(), x.data.as_ptr(), y.data.as_mut_ptr());
        // SAFETY: the operands have these extents and strides.
        unsafe { self.routines.2(order, code, m, n, alpha, pa, a.leading, px, x.leading, beta, py, y.leading) };
        assert!(y.same(&expected), "gemv of {m} by {n}, order {order}, transposition {code}");
    }

    fn gemm(&mut self, m: usize, n: usize, k: usize) {
        let (order, alpha, beta) = (ROW_MAJOR + self.rng.i32(0..2), self.factor(), self.factor());
        let ((ta, a), (tb, b)) = (self.matrix(order, m, k), self.matrix(order, k, n));
        let mut c: Operand<T> = Operand::new(&mut self.rng, m, n, order == ROW_MAJOR);
        let expected: Operand<T> = c.expect_product(alpha, &a, &b, beta);
        let ([m, n, k], pa, pb, pc) =
            ([m, n, k].map(|len| len as i32), a.data.as_ptr(), b.data.as_ptr(), c.data.as_mut_ptr());
        // SAFETY: the operands have these extents and strides.
        unsafe { self.routines.3(order, ta, tb, m, n, k, alpha, pa, a.leading, pb, b.leading, beta, pc, c.leading) };
        assert!(c.same(&expected), "gemm of {m} by {n} by {k}, order {order}, transpositions {ta} and {tb}");
    }

    fn run(mut self) {
        for _ in 0..1500 {
            let [m, n, k] = [(); 3].map(|()| if self.rng.bool() { self.rng.usize(..4) } else { self.rng.usize(..70) });
            self.vectors(3 * m + n);
            // Libraries differ on whether an empty `gemv` scales its output.
            self.gemv(m, n.max(1));
            self.gemm(m, n, k);
        }
        // These are large enough for threads.
        for _ in 0..6 {
            self.vectors(400_003);
            self.gemv(701, 1003);
            self.gemm(150, 171, 190);
        }
    }
}

fn agrees_with_plain_loops(library: Library) {
    let (single, double) = (Trial::<f32>::new(&library), Trial::<f64>::new(&library));
    let _entered = library.enter();
    single.run();
    double.run();
}

/// An installed OpenBLAS. The note goes past the test harness's capture.
fn openblas(threads: usize) -> Option<Library> {
    let found: Option<Library> =
        Shared::installed().map(|shared| Library { own: &[], provider: Provider::Shared(shared), threads });
    if found.is_none() {
        writeln!(std::io::stderr(), "skipped: OpenBLAS is not installed").unwrap();
    }
    found
}

#[test]
fn builtin_agrees_with_plain_loops() {
    [1, 3].into_iter().for_each(|threads| agrees_with_plain_loops(Library::open(&Blas::Builtin, threads).unwrap()));
}

/// One test, because the library's number of threads belongs to the whole process.
#[test]
fn openblas_agrees_with_plain_loops_and_is_told_the_threads() {
    let (Some(one), Some(two)) = (openblas(1), openblas(2)) else { return };
    agrees_with_plain_loops(two);
    agrees_with_plain_loops(Library::open(&Blas::Auto, 1).unwrap());

    let query = |name: &str| {
        // SAFETY: both functions that are asked for take nothing and give an `int`.
        unsafe { transmute_copy::<usize, unsafe extern "C" fn() -> i32>(&one.resolve(name).unwrap())() }
    };
    let most: i32 = if query("openblas_get_parallel") == 0 { 1 } else { 2 };
    let _outer = two.enter();
    let inner = one.enter();
    assert_eq!(query("openblas_get_num_threads"), 1);
    drop(inner);
    assert_eq!(query("openblas_get_num_threads"), most);
}

fn instruction_sets() -> Vec<Arch> {
    #[cfg(target_arch = "x86_64")]
    let narrower: Option<Arch> = pulp::x86::V3::try_new().map(Arch::V3);
    #[cfg(not(target_arch = "x86_64"))]
    let narrower: Option<Arch> = None;
    [Arch::Scalar, Arch::new()].into_iter().chain(narrower).collect()
}

fn kernels_agree<T: Real>(arch: Arch) {
    let mut rng: Rng = Rng::with_seed(2);
    for (rows, columns, transposed) in (1..80).flat_map(|n| [(1 + n % 11, n, false), (n, 1 + n % 11, true)]) {
        let a: Operand<T> = Operand::new(&mut rng, rows, columns, !transposed);
        let (x, mut y) = (Operand::new(&mut rng, columns, 1, false), Operand::new(&mut rng, rows, 1, false));
        let expected: Operand<T> = y.expect_product(-T::one(), &a, &x, T::one());
        let (major, minor) = if transposed { (columns, rows) } else { (rows, columns) };
        // SAFETY: the matrix has these extents and this stride.
        let a: Matrix<T> = unsafe { Matrix::new(a.data.as_ptr(), major, minor, a.leading as usize) };
        arch.dispatch(kernels::Gemv { alpha: -T::one(), a, transposed, x: &x.data[..columns], y: &mut y.data[..rows] });
        assert!(y.same(&expected), "{rows} by {columns} on {arch:?}");
    }
}

#[test]
fn kernels_agree_on_every_instruction_set() {
    for arch in instruction_sets() {
        kernels_agree::<f32>(arch);
        kernels_agree::<f64>(arch);
    }
}

#[test]
fn each_thread_has_its_own_number_of_threads() {
    let [four, two] = [4, 2].map(|threads| Library::open(&Blas::Builtin, threads).unwrap());
    let outer = four.enter();
    drop(two.enter());
    assert_eq!(THREADS.get(), 4);
    assert_eq!(std::thread::spawn(move || (THREADS.get(), two.enter().outer_threads)).join().unwrap(), (1, 1));
    drop(outer);
    assert_eq!(THREADS.get(), 1);
}

#[test]
fn each_choice_offers_its_symbols() {
    for (text, offers) in [("auto", true), ("builtin", true), ("none", false)] {
        let library: Library = Library::open(&text.parse().unwrap(), 1).unwrap();
        assert_eq!((library.offers("cblas_dgemm"), library.offers("cblas_nothing")), (offers, false));
        assert_eq!(library.resolve("cblas_nothing"), None);
    }
    assert!("".parse::<Blas>().is_err());
}

#[test]
fn auto_refuses_kernels_with_narrow_vectors() {
    #[cfg(target_arch = "x86_64")]
    {
        use pulp::x86::{V3, V4};
        let verdicts = |arch: Arch| ["Prescott", "Zen", "SkylakeX"].map(|kernel| is_tuned(kernel, arch));
        assert!(V3::try_new().is_none_or(|cpu| verdicts(Arch::V3(cpu)) == [false, true, false]));
        assert!(V4::try_new().is_none_or(|cpu| verdicts(Arch::V4(cpu)) == [false, false, true]));
    }
    assert!(is_tuned("Sandybridge", Arch::Scalar));
}

#[test]
fn the_width_of_integers_is_detected() {
    extern "C" fn wide(n: i64, _: *const f64, _: i64, _: *const f64, _: i64) -> f64 {
        n.max(0) as f64
    }
    let narrow: usize = Library::open(&Blas::Builtin, 1).unwrap().resolve("cblas_ddot").unwrap();
    // SAFETY: both are dot products, at least of vectors of ones.
    assert!(unsafe { takes_wide_integers(wide) && !takes_wide_integers::<f64>(transmute_copy(&narrow)) });
}

#[test]
#[cfg(all(target_os = "linux", target_env = "gnu"))]
fn unusable_libraries_get_plain_messages() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("text.so"), "not a library\n".repeat(20)).unwrap();
    let mut start = std::io::Read::take(std::fs::File::open(std::env::current_exe().unwrap()).unwrap(), 5000);
    std::io::copy(&mut start, &mut std::fs::File::create(folder.path().join("cut.so")).unwrap()).unwrap();
    for (path, message) in [
        (folder.path().join("cut.so"), "the file is cut short"),
        (folder.path().join("gone.so"), "gone.so as a BLAS library: no such file"),
        (folder.path().join("text.so"), "it is not a shared library"),
        (folder.path().to_owned(), "it is not a shared library"),
        ("libm.so.6".into(), "it has no CBLAS routine"),
        ("bultin".into(), "did you mean `builtin`?"),
    ] {
        let found: String = Library::open(&Blas::Library(path), 1).unwrap_err().to_string();
        assert!(found.contains(message), "{found}");
    }
}
