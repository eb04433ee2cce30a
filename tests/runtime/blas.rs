//! CBLAS libraries with 32-bit positions, and with prefixed symbols.

use crate::{Folder, TESTS, build, printed, shell};

/// Makes `lib.so`, whose `dgemv` has this symbol and only writes 99, which shows who computed a result.
fn library(folder: &Folder, symbol: &str) {
    let parameters =
        "int order, int trans, int m, int n, double alpha, double *a, int lda, double *x, int i, double beta";
    folder.file("lib.c", &format!("void {symbol}({parameters}, double *y, int j) {{ *y = 99; }}"));
    shell(folder, "cc -shared -fPIC lib.c -Wl,-soname,lib.so -o lib.so");
}

fn flags() -> String {
    format!("--blas ./lib.so --cost {TESTS}/free-library.cost --threads 1")
}

const PRODUCT: &str = "void f(int m, int n, int lda, const double a[m][lda], const double x[n], double y[restrict m]) {
    for (int i = 0; i < m; i++) { double sum = 0; for (int j = 0; j < n; j++) sum += a[i][j] * x[j]; y[i] = sum; } }";

/// Prints the first element of a product with three rows that are `lda` apart. Only their first pages get memory.
const CALLER: &str = "void f(int, int, int, double *, double *, double *);
    void product(long lda) {
        double *a = mmap(0, 3 * lda * 8, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), x[4] = {1, 2}, y[3];
        for (int i = 0; i < 3; i++) assert(!mprotect(a + i * lda, 4096, PROT_READ | PROT_WRITE));
        a[1] = 4;
        f(3, 4, lda, a, x, y);
        printf(\"%g \", y[0]);
    }
    int main(void) { product(512); product(1 << 29); product(1 << 30); }";

#[test]
fn a_matrix_whose_positions_pass_32_bits_is_left_to_loops() {
    let folder = Folder::new();
    library(&folder, "cblas_dgemv");
    folder.file("k.c", PRODUCT);
    assert_eq!(printed(&folder, CALLER, &build(&folder, &format!("k.c -o k.o {}", flags()))), "99 99 8 ");
}

#[test]
fn scipys_prefix_is_found_in_memory_and_linked_in_objects() {
    let folder = Folder::new();
    library(&folder, "scipy_cblas_dgemv");
    folder.file("k.c", PRODUCT);
    assert!(folder.text(&format!("run k.c --arg a=[[1,2],[3,4]] --arg x=[1,1] {}", flags())).contains("99"));
    assert_eq!(printed(&folder, CALLER, &build(&folder, &format!("k.c -o k.o {}", flags()))), "99 99 8 ");
}

#[test]
fn numpys_build_is_refused_for_its_integers() {
    let folder = Folder::new();
    library(&folder, "scipy_cblas_dgemv64_");
    folder.file("k.c", PRODUCT);
    folder.refuses("opt k.c --blas ./lib.so", 2, &["64-bit integers", "SciPy"]);
}
