/* Loop nests of the kinds that saturate is meant for. All have one signature, so that one harness calls them. */
#include <math.h>

#define KERNEL(name) double name(int n, double a[n][n], double b[n][n], double c[n][n], double x[n], double y[n])
#define FOR(i, lo, hi) for (int i = lo; i < hi; i++)
#define STEPS 20

KERNEL(product) {
    FOR(i, 0, n) FOR(j, 0, n) {
        double s = 0;
        FOR(k, 0, n) s += a[i][k] * b[k][j];
        c[i][j] = s;
    }
    return 0;
}

KERNEL(layer) {
    FOR(i, 0, n) FOR(j, 0, n) {
        double s = x[j];
        FOR(k, 0, n) s += a[i][k] * b[j][k];
        c[i][j] = fmax(s, 0);
    }
    return 0;
}

KERNEL(gram) {
    FOR(i, 0, n) FOR(j, i, n) {
        double s = 0;
        FOR(k, 0, n) s += a[k][i] * a[k][j];
        c[i][j] = s / n;
    }
    return 0;
}

KERNEL(triangular_product) {
    FOR(i, 0, n) FOR(j, 0, n) {
        double s = 0;
        FOR(k, i, n) s += a[i][k] * b[k][j];
        c[i][j] = s;
    }
    return 0;
}

KERNEL(min_plus) {
    FOR(i, 0, n) FOR(j, 0, n) {
        double best = 1e9;
        FOR(k, 0, n) best = fmin(best, a[i][k] + b[k][j]);
        c[i][j] = best;
    }
    return 0;
}

KERNEL(cholesky) {
    FOR(k, 0, n) {
        a[k][k] = sqrt(a[k][k]);
        FOR(i, k + 1, n) a[i][k] /= a[k][k];
        FOR(i, k + 1, n) FOR(j, k + 1, i + 1) a[i][j] -= a[i][k] * a[j][k];
    }
    return 0;
}

KERNEL(both_margins) {
    FOR(i, 0, n) {
        x[i] = 0;
        FOR(j, 0, n) x[i] += a[i][j];
    }
    FOR(j, 0, n) {
        y[j] = 0;
        FOR(i, 0, n) y[j] += a[i][j] * a[i][j];
    }
    return 0;
}

KERNEL(back_substitution) {
    for (int i = n - 1; i >= 0; i--) {
        double rest = y[i];
        FOR(j, i + 1, n) rest -= a[i][j] * x[j];
        x[i] = rest / a[i][i];
    }
    return 0;
}

KERNEL(diffusion) {
    FOR(t, 0, STEPS) {
        FOR(i, 1, n - 1) FOR(j, 1, n - 1) b[i][j] = 0.2 * (a[i][j] + a[i][j - 1] + a[i][j + 1] + a[i - 1][j] + a[i + 1][j]);
        FOR(i, 1, n - 1) FOR(j, 1, n - 1) a[i][j] = 0.2 * (b[i][j] + b[i][j - 1] + b[i][j + 1] + b[i - 1][j] + b[i + 1][j]);
    }
    return 0;
}

KERNEL(gradient) {
    FOR(i, 1, n - 1) FOR(j, 1, n - 1) c[i][j] = fabs(a[i + 1][j] - a[i - 1][j]) + fabs(a[i][j + 1] - a[i][j - 1]);
    return 0;
}

KERNEL(log_sum_exp) {
    FOR(i, 0, n) {
        double top = b[i][0], s = 0;
        FOR(j, 1, n) top = fmax(top, b[i][j]);
        FOR(j, 0, n) s += exp(b[i][j] - top);
        x[i] = top + log(s);
    }
    return 0;
}

KERNEL(sum_where) {
    double s = 0;
    FOR(i, 0, n) FOR(j, 0, n) if (a[i][j] > 0.3 && b[i][j] < 0.6) s += a[i][j] * b[i][j];
    return s;
}

KERNEL(escape_time) {
    FOR(i, 0, n) FOR(j, 0, n) {
        double z = b[i][j];
        int count = 0;
        for (; count < 60 && z < 50; count++) z = z * z + 0.3 * x[j];
        c[i][j] = count;
    }
    return 0;
}

#ifdef SIDE
double fixed_product(int n, double a[SIDE][SIDE], double b[SIDE][SIDE], double c[SIDE][SIDE], double *x, double *y) {
    FOR(i, 0, SIDE) FOR(j, 0, SIDE) {
        double s = 0;
        FOR(k, 0, SIDE) s += a[i][k] * b[k][j];
        c[i][j] = s;
    }
    return 0;
}
#endif
