//! Under `--math exact`, code raises no floating-point exception that its source does not.

use saturate::Isa;

use crate::{Folder, TESTS, build, printed};

/// `a` is positive. `b` has zeros, negative numbers and large ones, `h` has infinities and NaNs, and `k` has zeros.
const SIGNATURE: &str = "(int n, double d, double *restrict a, double *restrict b, double *restrict h, \
    float *restrict s, int *restrict k, double m[restrict n][n], double r[restrict n][n])";

const KERNELS: &[&str] = &[
    // The lanes past the end of a loop.
    "EACH a[i] = 1 / a[i];",
    "EACH a[i] = a[i] / a[i];",
    "EACH a[i] = a[i] * INFINITY;",
    "EACH s[i] = sqrtf(s[i] - 1);",
    "EACH a[i] = a[i] + 0x1p60 / (n - i > 0 ? 1 : 3) - 0x1p60 + (n - i) / (double)(n - i);",
    "EACH k[i] = (k[i] + 5) / (k[i] + 3);",
    // Arms that some lanes do not take.
    "EACH a[i] = b[i] != 0 ? a[i] / b[i] : 0;",
    "EACH if (b[i] >= 0) a[i] = sqrt(b[i]);",
    "EACH if (b[i] > 0) a[i] = log(b[i]);",
    "EACH a[i] = fabs(b[i]) < 1e9 ? b[i] * b[i] : 1;",
    "EACH k[i] = fabs(b[i]) < 1e9 ? (int)b[i] : 0;",
    "EACH if (fabs(b[i]) < 1e9) s[i] = b[i];",
    "EACH if (b[i] >= 0 && b[i] < 1e9) a[i] = (unsigned long)b[i];",
    "EACH k[i] = b[i] != 0 && a[i] / b[i] > 1;",
    "EACH a[i] = fmax(h[i], 0) == fmin(h[i], a[i]);",
    "EACH for (int t = 0; t < k[i]; t++) a[i] /= k[i] - t;",
    "double sum = 0; EACH if (b[i] != 0) sum += 1 / b[i]; a[0] = sum;",
    "int count = 0; EACH if (b[i] > 0) a[count++] = 1 / b[i];",
    // What does not change in a loop, under a test or in a loop without iterations.
    "EACH if (d != 0) a[i] *= 1 / d;",
    "EACH if (a[i] < 0) a[i] *= 1 / d;",
    "EACH a[i] *= 1.0 / n;",
    "if (d != 0) for (int i = 0; i < (int)(n / d); i++) a[i] = 0;",
    "EACH if (a[i] < 0) a[i] = b[(int)(1 / d)];",
    "EACH if (a[i] < 0 && n / d > 1) a[i] = 0; else a[i] = 2;",
    "EACH a[i] = a[i] < 0 && 1 / d > 2;",
    "EACH if (a[i] < 0) { double sum = 0; for (int j = 0; j < n; j++) sum += 1 / b[j]; a[i] = sum; }",
    "EACH for (int j = 0; j < n; j++) if (b[j] > 0) r[i][j] = m[i][j] * log(b[j]);",
    // The probe of a search, and the part of a tile outside a triangle.
    "double top = 0; int at = 0; EACH if (a[i] * (i > 0) / (top + (i == 0)) > 1 || i == 0) top = a[i], at = i; k[0] = at;",
    "EACH for (int j = 0; j <= i; j++) { double sum = 0; for (int t = 0; t < n; t++) \
     sum += (m[i][t] + i) / (m[j][t] * 0 + (i - j + 1)); r[i][j] = sum; }",
    "EACH for (int j = 0; j <= i; j++) { double sum = 0; for (int t = 0; t < n; t++) \
     sum += 1 / ((m[i][t] + i + 1) - (m[j][t] + j)); r[i][j] = sum; }",
];

/// Prints each kernel and size for which our version raises more than gcc's, or gives other bits.
const CALLER: &str = r#"
struct data { double a[300], b[300], h[300], m[300 * 300], r[300 * 300]; float s[300]; int k[300]; };
int flags(kernel *f, int n, struct data *x) {
    memset(x, 0, sizeof *x);
    for (int i = 0; i < n; i++) {
        x->a[i] = 1 + i, x->s[i] = 2 + 3 * (i % 2), x->k[i] = i % 3;
        x->b[i] = (double[]){4, 0, -1, 1e300, 0.25}[i % 5];
        x->h[i] = (double[]){NAN, 1, INFINITY}[i % 3];
    }
    feclearexcept(FE_ALL_EXCEPT);
    f(n, 0, x->a, x->b, x->h, x->s, x->k, (void *)x->m, (void *)x->r);
    return fetestexcept(FE_ALL_EXCEPT);
}
int main(void) {
    static struct data x, y;
    for (int at = 0; at < sizeof pairs / sizeof *pairs; at++)
        for (int n = 0; n < 300; n += n < 20 ? 1 : 45) {
            int more = flags(pairs[at][0], n, &x) & ~flags(pairs[at][1], n, &y);
            if (more || memcmp(&x, &y, sizeof x)) printf("kernel %d, n = %d: flags %d\n", at, n, more);
        }
}"#;

fn assert_no_more_than_gcc(flags: &str, runs: bool) {
    let folder = Folder::new();
    let mut program = format!("typedef void kernel{SIGNATURE};\n");
    let (mut pairs, mut inputs) = (String::new(), String::new());
    for (at, body) in KERNELS.iter().enumerate() {
        let text = format!("void f{at}{SIGNATURE} {{ {} }}\n", body.replace("EACH", "for (int i = 0; i < n; i++)"));
        folder.file("k.c", &format!("#include <math.h>\n{text}"));
        inputs += &(build(&folder, &format!("k.c -o {at}.o --name ours{at} --math exact {flags}")) + " ");
        program += &format!("{text}kernel ours{at};\n");
        pairs += &format!("{{ours{at}, f{at}}}, ");
    }
    if runs {
        assert_eq!(printed(&folder, &format!("{program}kernel *pairs[][2] = {{{pairs}}};{CALLER}"), &inputs), "");
    } else {
        eprintln!("skipped: this machine cannot run `{flags}`");
    }
}

#[test]
fn scalar_code_raises_no_more_than_gcc() {
    assert_no_more_than_gcc("--isa scalar --threads 1", Isa::Scalar.is_supported());
}

#[test]
fn avx2_code_raises_no_more_than_gcc() {
    assert_no_more_than_gcc("--isa avx2 --threads 1", Isa::Avx2.is_supported());
}

#[test]
fn avx512_code_raises_no_more_than_gcc() {
    assert_no_more_than_gcc("--isa avx512 --threads 1", Isa::Avx512.is_supported());
}

#[test]
fn tiles_and_threads_raise_no_more_than_gcc() {
    assert_no_more_than_gcc(&format!("--threads 2 --cost {TESTS}/eager-nests.cost"), true);
}

#[test]
fn the_array_language_keeps_its_guards() {
    let folder = Folder::new();
    folder.file(
        "k.sac",
        "double f(double[n] b, double d) {
           return sum({ [i] -> b[i] != 0d && 1d / b[i] > 0.1 ? 1d / b[i] : (d != 0d ? 1d / d : 0d) | [i] < [n] });
         }",
    );
    let caller = "#include \"k.h\"\nint main(void) {
        double b[9] = {4, 0, 2, 0, -1}; feenableexcept(FE_ALL_EXCEPT); double sum = f(b, 9, 0);
        fedisableexcept(FE_ALL_EXCEPT); printf(\"%g\", sum); }";
    assert_eq!(printed(&folder, caller, &build(&folder, "k.sac -o k.o --direct --math exact")), "0.75");
}
