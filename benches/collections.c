/* Hand-fused loops for the programs of the same names in corpus/sac. */

void query(long n, const int *restrict region, const int *restrict quantity, const double *restrict price, int regions,
           int least, double *restrict revenue) {
    for (int k = 0; k < regions; k++) revenue[k] = 0;
    for (long i = 0; i < n; i++)
        if (quantity[i] >= least && region[i] >= 0 && region[i] < regions) revenue[region[i]] += price[i] * quantity[i];
}

void twist(long n, const double *restrict ar, const double *restrict ai, const double *restrict br,
           const double *restrict bi, double *restrict re, double *restrict im) {
    for (long i = 0; i < n; i++) {
        double r = ar[i] * br[i] - ai[i] * bi[i] + ar[i], j = ar[i] * bi[i] + ai[i] * br[i] - ai[i];
        re[i] = r * br[i] - j * bi[i];
        im[i] = r * bi[i] + j * br[i];
    }
}
