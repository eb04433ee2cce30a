//! The caller's rounding mode and flush-to-zero hold on every thread, and the exception flags come back to it.

use saturate::{Blas, Compiler, Math, Options, Source, Tensor};

use crate::{Folder, build, printed};

const SCALE: &str =
    "void f(int n, float by, const float *a, float *restrict out) { for (int i = 0; i < n; i++) out[i] = a[i] * by; }";

/// The helpers start in the default environment. Only the last element overflows, so that a helper is likely to see it.
#[test]
fn the_threads_of_an_object_follow_the_caller() {
    let folder = Folder::new();
    folder.file("k.c", SCALE);
    let caller = "void f(int, float, float *, float *); enum { n = 1 << 21 }; float a[n], b[n];
        int main(void) {
            for (int i = 0; i < n; i++) a[i] = 1e-30f;
            f(n, 1, a, b);
            a[n - 1] = 1e30f;
            unsigned usual = _mm_getcsr() & ~63, modes[] = {0x8000, 0x2000, 0x4000, 0x6000, 0};
            for (int round = 0; round < 20; round++) {
                unsigned mode = usual | modes[round % 5];
                volatile float by = round % 2 ? 1e-10f : 1.1e10f;
                _mm_setcsr(mode);
                f(n, by, a, b);
                assert((_mm_getcsr() & ~63) == mode && !fetestexcept(FE_OVERFLOW) == round % 2);
                for (int i = 0; i < n; i += 999) assert(!memcmp(&b[i], &(float){a[i] * by}, 4));
            }
            printf(\"done\");
        }";
    for math in ["exact", "fast"] {
        let inputs = build(&folder, &format!("k.c -o k.o --threads 2 --math {math}"));
        assert!(inputs.contains("-lgomp"));
        assert_eq!(printed(&folder, caller, &inputs), "done");
    }
}

#[link(name = "m")]
unsafe extern "C" {
    fn fesetround(mode: i32) -> i32;
    safe fn feclearexcept(flags: i32) -> i32;
    safe fn fetestexcept(flags: i32) -> i32;
}

#[test]
fn the_threads_of_a_kernel_in_memory_follow_the_caller() {
    const UPWARD: i32 = 0x800;
    const DIVIDED_BY_ZERO: i32 = 4;
    let mut options = Options::default();
    (options.math, options.threads, options.blas) = (Math::Exact, Some(2), Blas::None);
    let compiler = Compiler::new(options).unwrap();
    let source = Source::new("f.sac", "double[n] f(double[n] x) { return 1d / x; }");
    let kernel = compiler.compile(&compiler.read(&source, None).unwrap()).unwrap();
    let mut x = vec![3.0; 1 << 20];
    x[(1 << 20) - 1] = 0.0;
    let mut call = kernel.prepare([("x", Tensor::new(&[x.len()], &x).unwrap())]).unwrap();
    let nearest: u64 = (1.0f64 / 3.0).to_bits();
    for (mode, bits) in [(0, nearest), (UPWARD, nearest + 1)].repeat(5) {
        feclearexcept(DIVIDED_BY_ZERO);
        // SAFETY: only generated code computes with floats until the mode is set back.
        unsafe {
            fesetround(mode);
            call.run().unwrap();
            fesetround(0);
        }
        assert_eq!(fetestexcept(DIVIDED_BY_ZERO), DIVIDED_BY_ZERO);
        let thirds = call.results().unwrap()["result"].to_vec::<f64>().unwrap();
        assert!(thirds[..x.len() - 1].iter().all(|third| third.to_bits() == bits));
    }
}

#[test]
fn exact_code_follows_each_rounding_mode() {
    let kernel = "void f(int n, const double *x, const long *k, double out[restrict][40]) {
        for (int i = 0; i < n; i++) {
            out[0][i] = rint(x[i]), out[1][i] = nearbyintf(x[i]), out[2][i] = lrint(x[i]), out[3][i] = exp(x[i]);
            out[4][i] = log(fabs(x[i])), out[5][i] = k[i], out[6][i] = (float)(unsigned long)k[i], out[7][i] = x[i] / 3;
        }
    }";
    let caller = "void ours(int, double *, long *, void *);
        int main(void) {
            double x[40], want[8][40] = {0}, got[8][40] = {0}; long k[40];
            for (int i = 0; i < 40; i++) x[i] = 0.25 * i - 4.5, k[i] = (i - 20) * 123456789012345677;
            for (int mode = 0; mode <= FE_TOWARDZERO; mode += FE_DOWNWARD) {
                fesetround(mode);
                f(39, x, k, want), ours(39, x, k, got);
                printf(\"%d\", !memcmp(want, got, sizeof got));
            }
        }";
    let folder = Folder::new();
    folder.file("k.c", &format!("#include <math.h>\n{kernel}"));
    for isa in ["--isa scalar", "--isa avx2", ""] {
        let inputs = build(&folder, &format!("k.c -o k.o --name ours --math exact {isa}"));
        assert_eq!(printed(&folder, &format!("{kernel}\n{caller}"), &inputs), "1111", "{isa}");
    }
}

#[test]
fn the_header_states_what_the_other_modes_need() {
    let folder = Folder::new();
    folder.file("k.c", SCALE);
    for (math, is_stated) in [("exact", false), ("reorder", true), ("fast", true)] {
        build(&folder, &format!("k.c -o k.o --math {math}"));
        assert_eq!(std::fs::read_to_string(folder.path().join("k.h")).unwrap().contains("traps off"), is_stated);
    }
}
