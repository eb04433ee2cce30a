//! Kernels and idioms as people write them, against gcc.

use saturate::Math;

use crate::against_gcc::check;
use crate::function::{Function, Style};

/// Each is well conditioned, so that it can be compared under every mode.
const KERNELS: &[&str] = &[
    "for (i = 0; i < n; i++) { for (j = 0; j < n; j++) A(i, j) *= 0.5; for (l = 0; l < n; l++) for (j = 0; j < n; j++) A(i, j) += B(i, l) * B(l, j) / 64; }",
    "for (i = 0; i < n; i++) for (j = 0; j < n; j++) { t = 0; for (l = 0; l < i; l++) { A(l, j) += B(i, j) * x[l] / 32; t += B(l, j) * x[l]; } A(i, j) = A(i, j) / 2 + t / 32; }",
    "for (i = 0; i < n; i++) for (j = 0; j < n; j++) { for (l = i + 1; l < n; l++) A(i, j) += B(l, i) * A(l, j) / 32; A(i, j) *= 0.5; }",
    "for (i = 0; i < n; i++) { x[i] = 0; for (j = 0; j < n; j++) x[i] += A(i, j) * B(0, j) / 32; for (j = 0; j < n; j++) y[j] += A(i, j) * x[i]; }",
    "for (i = 0; i < n; i++) { for (j = 0; j < n; j++) { x[j] = 0; for (l = 0; l < n; l++) x[j] += A(i, l) * B(l, j) / 32; } for (j = 0; j < n; j++) A(i, j) = x[j]; }",
    "for (i = 0; i < n; i++) for (j = 0; j < i; j++) { for (l = 0; l < j; l++) A(i, j) -= A(i, l) * A(j, l) / 32; A(i, j) /= 3 + fabs(A(j, j)); }",
    "for (l = 0; l < n; l++) for (j = l + 1; j < n; j++) { B(l, j) = 0; for (i = 0; i < n; i++) B(l, j) += A(i, l) * A(i, j) / 32; for (i = 0; i < n; i++) A(i, j) -= A(i, l) * B(l, j); }",
    "for (i = 0; i < n; i++) for (j = i; j < n; j++) { B(i, j) = 0; for (l = 0; l < n; l++) B(i, j) += A(l, i) * A(l, j) / 32; B(j, i) = B(i, j); }",
    "for (l = 0; l < n; l++) for (i = 0; i < n; i++) for (j = 0; j < n; j++) if (A(i, l) / 4 + A(l, j) / 4 < A(i, j)) A(i, j) = A(i, l) / 4 + A(l, j) / 4;",
    "for (int u = 0; u < n; u += 4) for (int v = 0; v < n; v += 8) for (i = u; i < (u + 4 < n ? u + 4 : n); i++) for (l = v; l < v + 8 && l < n; l++) for (j = 0; j < n; j++) A(i, j) += B(i, l) * B(l, j) / 64;",
    "for (i = 0; i < n; i++) { double top = A(i, 0); for (j = 1; j < n; j++) top = fmax(top, A(i, j)); t = 0; for (j = 0; j < n; j++) t += B(i, j) = exp(A(i, j) - top); for (j = 0; j < n; j++) B(i, j) /= t; }",
    "for (l = 0; l < 3; l++) for (i = 1; i < n; i++) { x[i] = A(l, i) / 2; y[i] = x[i - 1] + x[i]; }",
    "for (i = 1; i < n; i++) { y[i] += x[i - 1]; x[i] = A(i, 1); }",
    "for (i = 0; i < n; i++) for (j = 0; j < n; j++) if (A(i, j) > 0) x[k[j]] -= A(i, j) / 32; else y[k[i]] = j;",
    "for (i = 0; i < n; i++) for (j = 0; j < n; j++) B(i, j) = i == 0 || j == n - 1 ? 0 : A(i - 1, j) / 2 + A(i, j + 1) / 2;",
    "for (i = 0; i < n; i++) { double row[3] = {1}; for (j = 0; j < 3; j++) row[j] += A(i, j); for (j = 0; j < 3; j++) B(i, 2 - j) = row[j] * row[0]; }",
    "for (i = 0; i < n; i++) for (j = 0; j < n; j++) B(i, j) = A(i > 0 ? i - 1 : 0, j) / 2 + A(i / 2, j < n - 1 ? j + 1 : j) / 4 + x[k[j] & 3] / 4;",
    "for (i = 1; i < n; i++) for (j = n - 1; j > 0; j--) if (x[i] < y[j]) A(i, j) = A(i - 1, j) / 2; else A(i, j) = A(i, j + 1) / 2 + B(i, j);",
    "for (i = 0; i < n; i++) for (j = 1; j < n; j++) { A(i, j) = 1 / (3 + A(i, j - 1)); B(j, i) = (x[j] - B(j - 1, i)) / (3 + A(i, j - 1)); }",
    "for (l = 0; l < n; l++) for (i = 0; i < n; i++) { t = x[i]; x[i] = 0.6 * t - 0.8 * A(l, i); A(l, i) = 0.8 * t + 0.6 * A(l, i); }",
    "t = -9; for (i = 0; i < n; i++) for (j = 0; j < n; j++) { if (A(i, j) > t) t = A(i, j); if (B(i, j) < 0) l++; } return t + l;",
    "t = -9; for (i = 0; i < n; i++) if (x[i] > t) { t = x[i]; l = i; } for (i = 1, j = 0; i < n; i++) if (y[i] <= y[j]) j = i; return t + l + 32 * j;",
    "for (i = 0; i < n; i++) { l = 0; t = A(i, 0); for (j = 1; j < n; j++) if (fabs(A(i, j)) >= t) { t = fabs(A(i, j)); l = j; } x[i] = l + t; }",
    "for (i = 0; i < n; i++) if (x[i] > 0) y[l++] = x[i] * 2; return l;",
    "for (i = 0; i < n; i++) { l = 0; for (j = 0; j < n; j++) if (A(i, j) < x[j]) { B(i, l) = j + l; l++; } y[i] = l; }",
    "for (i = 0; i < n; i++) if (x[i] < 0.5) x[l++] = x[i]; return l;",
    "for (i = 0; i < n / 2; i++) { y[2 * i] = x[2 * i] - x[2 * i + 1]; y[2 * i + 1] = x[2 * i] * x[2 * i + 1]; } for (i = 0; i < n / 4; i++) A(0, 3 * i) = B(0, 4 * i);",
    "for (i = 0; i < n; i++) { if (x[i] > 0.5) x[i] = 0.5; else if (y[i] < 0) x[i] += y[i]; y[i] = x[i]; if (k[i] > 3) x[i] *= x[i + 1]; }",
    "for (i = 2; i < n; i++) { x[i] += 0.5 * x[i - 1] - 0.25 * x[i - 2] + y[i]; t = B(0, i) - (t / 2 - y[i]) - x[i]; A(0, i) = t; }",
    "for (i = 0; i < n; i++) y[i] = erf(x[i]) + tanh(x[i]) * log(2 + fabs(x[i])) + exp2(x[i]) / sqrt(3 + x[i] * x[i]);",
];

/// Helpers, and a body.
const IDIOMS: &[(&str, &str)] = &[
    (
        "",
        "double *p = x, *q = y; for (l = 0; l < 3; l++) { for (i = 1; i < n; i++) q[i] = p[i - 1] + p[i]; double *r = p; p = q; q = r; } return *p;",
    ),
    ("", "double *p = &A(0, 0); for (i = 0; i < n; i++) for (j = 0; j < s; j++) *p++ += i - j; return p - &A(0, 0);"),
    ("", "for (i = 0; i < n; i++) for (j = 0; j < 3; j++) (&B(0, 0))[l++] = A(i, j); return l;"),
    ("", "double *p = x + n; l = n; while (l--) *--p = *y++; return l;"),
    ("", "for (size_t u = n; u-- > 0;) { if (x[u] > 0.7) break; y[u] = x[u + 1]; }"),
    ("", "for (unsigned u = n - 1; u < n; u--) x[u] += x[u + 1];"),
    ("", "for (unsigned char u = 250; u != n; u++) x[u % 4] += u; for (i = 0; i != 2 * n; i += 2) y[i / 2] = i;"),
    ("", "double *p = n > 4 ? x : NULL; for (i = 0; i < n; i++) y[i] += p ? p[i] : 1; return (x == y) + 2 * (p == 0);"),
    (
        "",
        "l = (n + 3) / 4; if (n) switch (n % 4) { case 0: do { *x++ = *y++; case 3: *x++ = *y++; case 2: *x++ = *y++; case 1: *x++ = *y++; } while (--l); }",
    ),
    (
        "",
        "for (i = 0; i < n; i++) switch (k[i]) { case 0: continue; case 1 ... 3: t += 1; case 4: break; case 5: case 6: t *= 2; break; case 7: goto out; default: x[i] = t; } out: return t + i;",
    ),
    (
        "",
        "for (i = 0; i < n; i++) for (j = 0; j < n; j++) { if (A(i, j) > 0.9) goto found; if (A(i, j) < -0.8) goto next; t += 1; next:; } return -t; found: return 100 * i + j;",
    ),
    ("", "if (n > 3) { i = 2; goto inside; } for (i = 0; i < n; i++) { x[i] = 1; inside: y[i] += i; }"),
    ("", "for (i = 1; i < n; i++) { t = x[i]; for (j = i; j > 0 && x[j - 1] > t; j--) x[j] = x[j - 1]; x[j] = t; }"),
    (
        "static void g(double *p, double *q) { double t = *p; *p = *q; *q = t; }",
        "for (i = 0; i < n; i++) for (j = 0; j + 1 < n - i; j++) if (x[j] > x[j + 1]) g(&x[j], x + j + 1); g(&t, y); return t;",
    ),
    (
        "static double g(int n, const double *p, const double *q) { double t = 0; while (n-- > 0) { if (*p == 0) return -t; t += *p++ * *q++; } return t; }",
        "for (i = 0; i < n; i++) x[i] = g(n, &A(i, 0), y);",
    ),
    (
        "static short h[][3] = {{1, -2}, [2] = {4, 5, 6}, 7};",
        "enum { SKIP = 2, SCALE }; for (i = 0; i < n; i++) x[i] *= h[i % 4][k[i] % 3] * SCALE + sizeof h / sizeof *h;",
    ),
    (
        "",
        "double *w = malloc(n * sizeof *w); int *c = calloc(s, sizeof(int)); memcpy(w, x, n * sizeof(double)); memset(y, 0, sizeof(double) * n); memmove(x + 1, x, n * sizeof *x); for (i = 0; i < n; i++) y[i] += w[n - 1 - i] + c[k[i]]++; free(w); free(c);",
    ),
    (
        "",
        "unsigned u = 7; signed char c = 100; for (i = 0; i < n; i++) { u = u * 2654435761u + (u >> 3); c += 77; x[i] = (u % 1000 < c) + (-1 < 1u) + (c >> 1) / 3 + (long)u * -2 + (uint16_t)u; }",
    ),
    (
        "",
        "_Bool seen = 0; for (i = 0; i < n; i++) { seen |= x[i] > 0.5; y[i] = seen + !k[i] + ~i % 5 + 'a' + 0x1.8p1f * (float)x[i] + 010; } return DBL_MAX / 1e308 + isnan(t / t) + !!signbit(-t);",
    ),
    (
        "",
        "const float v[] = {0.1f, 0x1.999998p-4f, 0x1.99999cp-4f, 0.7f, 0.5f, -0.1f, 0, FLT_MAX}; for (i = 0; i < n; i++) { float w = v[i % 8]; x[i] = (w < 0.1) + 2 * (w <= 0.1) + 4 * (0.1 < w) + 8 * (0.1 <= w) + 16 * (w > 0.7) + 32 * (w >= 0.7) + 64 * (0.7 > w) + 128 * (0.7 >= w); y[i] = (w == 0.1) + 2 * (w != 0.5) + 4 * (w > -0.1) + 8 * (w < 1e300) + 16 * (w >= 1e-300) + 32 * (w >= 1e300); }",
    ),
    (
        "",
        "t = x[0] = y[0] += 2; do { t -= l++ < 2 || (x[1] += 1) > 9; } while (l < n); for (i = 0, j = n; i < j; i++, j--) x[i] -= x[j]; return (l, t) + i * j;",
    ),
];

const HEADERS: &str =
    "#include <float.h>\n#include <math.h>\n#include <stdint.h>\n#include <stdlib.h>\n#include <string.h>\n";

fn function(style: Style, helpers: &str, body: &str) -> Function {
    Function {
        style,
        helpers: format!("{HEADERS}{helpers}"),
        body: format!("int i = 0, j = 0, l = 0; double t = 0;\n{body}"),
    }
}

fn kernels(styles: &[Style]) -> Vec<Function> {
    KERNELS.iter().flat_map(|body| styles.iter().map(|&style| function(style, "", body))).collect()
}

#[test]
fn kernels_give_gccs_bits() {
    check(&kernels(&[Style::Fixed, Style::Flat]), Math::Exact);
}

#[test]
fn kernels_are_close_under_the_other_modes() {
    check(&kernels(&[Style::Flat]), Math::Reorder);
    check(&kernels(&[Style::Variable]), Math::Fast);
}

#[test]
fn idioms_give_gccs_bits() {
    let both =
        |&(helpers, body): &(&str, &str)| [Style::Variable, Style::Flat].map(|style| function(style, helpers, body));
    check(&IDIOMS.iter().flat_map(both).collect::<Vec<_>>(), Math::Exact);
}
