//! Memory that the source never asked for: where it is refused, the version that needs none runs.

use crate::{Folder, TESTS, build, printed};

/// `refused` is the number of the object's request that fails. `held` counts the blocks that it has not freed.
const HEAP: &str = "void *__real_malloc(size_t), __real_free(void *); _Atomic int requests, held; int refused;
    void *__wrap_malloc(size_t size) { if (++requests == refused) return 0; held++; return __real_malloc(size); }
    void __wrap_free(void *block) { held--; __real_free(block); }
    double a[300][300], b[300][300], t[300][300], x[300], y[300]; long sums[2][300]; unsigned char key[999]; void f();";

/// Makes a call with each of its requests refused in turn, and expects what gcc gives every time.
fn survives_every_refusal(function: &str, flags: &str, call: &str) {
    let folder = Folder::new();
    folder.file("k.c", function);
    let program = format!(
        "{HEAP} int main(void) {{
            do {{
                for (int i = 0; i < 90000; i++) a[i / 300][i % 300] = i % 7, b[i / 300][i % 300] = key[i % 999] = i % 5;
                for (int i = 0; i < 300; i++) x[i] = y[i] = sums[0][i] = sums[1][i] = i % 3;
                requests = 0, refused++;
                {call};
                for (int i = 0; i < 300; i++) printf(\"%.0f %.0f %ld %ld \", x[i], y[i], sums[0][i], sums[1][i]);
                printf(\"%d\\n\", held);
            }} while (requests >= refused);
        }}"
    );
    let object = build(&folder, &format!("k.c -o k.o {flags}"));
    let [got, want] =
        [&object, "k.c"].map(|it| printed(&folder, &program, &format!("{it} -Wl,--wrap=malloc,--wrap=free")));
    assert!(got.lines().count() > 1, "it allocates nothing: {function}");
    assert!(got.lines().all(|line| Some(line) == want.lines().next()), "{function}\n{got}\n{want}");
}

#[test]
fn the_statements_run_where_a_temporary_is_refused() {
    // The rules multiply by the vector first, after `x` has been changed in place.
    let function = "void f(int n, double a[n][n], double b[n][n], double t[n][n], double x[n], double y[n]) {
        for (int i = 0; i < n; i++) x[i] += i;
        for (int i = 0; i < n; i++) for (int j = 0; j < n; j++) {
            t[i][j] = 0;
            for (int k = 0; k < n; k++) t[i][j] += a[i][k] * b[k][j];
        }
        for (int i = 0; i < n; i++) for (int j = 0; j < n; j++) y[i] += t[i][j] * x[j];
    }";
    survives_every_refusal(function, "--scratch t --math fast --threads 1", "f(300, a, b, t, x, y)");
}

#[test]
fn a_loop_stays_whole_where_the_cells_of_its_threads_are_refused() {
    let function = "void f(int n, const unsigned char *restrict key, long *restrict x, long *restrict y) {
        for (int i = 0; i < n; i++) x[key[i]] += 1, y[key[i + 8]] += i;
    }";
    let folder = Folder::new();
    let eager = std::fs::read_to_string(format!("{TESTS}/eager-threads.cost")).unwrap();
    folder.file("lifting.cost", &format!("{eager}(define nest-lifting-margin inf)"));
    let flags = format!("--threads 2 --cost {}", folder.path().join("lifting.cost").display());
    survives_every_refusal(function, &flags, "f(900, key, sums[0], sums[1])");
}
