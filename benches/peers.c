/* The loops that the benchmarks time beside saturate's code. */

double dot(long n, const double *restrict x, const double *restrict y) {
    double sum = 0;
    for (long i = 0; i < n; i++) sum += x[i] * y[i];
    return sum;
}

double sum(long n, const double *restrict x, const double *restrict unused) {
    double sum = 0;
    for (long i = 0; i < n; i++) sum += x[i];
    return sum;
}

double axpy(long n, const double *restrict x, double *restrict y) {
    for (long i = 0; i < n; i++) y[i] += 0.5 * x[i];
    return 0;
}

double polynomial(long n, const double *restrict in, double *restrict out) {
    for (long i = 0; i < n; i++) {
        double x = in[i];
        out[i] = 1 + x * (2 + x * (3 + x * (4 + x * (5 + x * (6 + x * (7 + x * (8 + x * 9)))))));
    }
    return 0;
}
