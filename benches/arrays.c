/* Hand-fused loops for the array programs of the same names in corpus/sac. */

#include <math.h>
#include <string.h>

void relax(long m, long n, const double (*restrict in)[n], double (*restrict out)[n]) {
    memcpy(out[0], in[0], sizeof in[0]);
    for (long i = 1; i < m - 1; i++) {
        out[i][0] = in[i][0];
        for (long j = 1; j < n - 1; j++) out[i][j] = in[i - 1][j] + in[i + 1][j] + in[i][j - 1] + in[i][j + 1];
        out[i][n - 1] = in[i][n - 1];
    }
    memcpy(out[m - 1], in[m - 1], sizeof in[0]);
}

/* Each row's means are computed once, and kept for three rows of output. */
void blur(long m, long n, const double (*restrict in)[n], double (*restrict out)[n - 2]) {
    double rows[3][n - 2];
    for (long i = 0; i < m; i++) {
        double *restrict last = rows[i % 3];
        const double *restrict first = rows[(i + 1) % 3], *restrict second = rows[(i + 2) % 3];
        for (long j = 0; j < n - 2; j++) last[j] = (in[i][j] + in[i][j + 1] + in[i][j + 2]) / 3;
        if (i >= 2)
            for (long j = 0; j < n - 2; j++) out[i - 2][j] = (first[j] + second[j] + last[j]) / 3;
    }
}

static inline int fate(const int *up, const int *row, const int *down, long left, long j, long right) {
    int around = up[left] + up[j] + up[right] + row[left] + row[right] + down[left] + down[j] + down[right];
    return (around == 3) | ((around == 2) & (row[j] == 1));
}

void life(long m, long n, const int (*restrict in)[n], int (*restrict out)[n]) {
    for (long i = 0; i < m; i++) {
        const int *up = in[(i + m - 1) % m], *row = in[i], *down = in[(i + 1) % m];
        out[i][0] = fate(up, row, down, n - 1, 0, 1);
        for (long j = 1; j < n - 1; j++) out[i][j] = fate(up, row, down, j - 1, j, j + 1);
        out[i][n - 1] = fate(up, row, down, n - 2, n - 1, 0);
    }
}

void softmax(long m, long n, const double (*restrict in)[n], double (*restrict out)[n]) {
    for (long i = 0; i < m; i++) {
        double top = in[i][0], sum = 0;
        for (long j = 1; j < n; j++) top = in[i][j] > top ? in[i][j] : top;
        for (long j = 0; j < n; j++) sum += out[i][j] = exp(in[i][j] - top);
        for (long j = 0; j < n; j++) out[i][j] /= sum;
    }
}
