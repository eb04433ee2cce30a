// Gaussian elimination. The outer loop stays sequential; each step is a column and a block, written in place.
// arg: n=20
// random: a=[20,20]
// expect: temporary == 0
// expect: ops./ == 190
// example: a=[[2,1],[4,5]] -> a=[[2,1],[2,3]]
void elimination(int n, double a[n][n])
{
    for (int k = 0; k < n; k++)
        for (int i = k + 1; i < n; i++) {
            double factor = a[i][k] / a[k][k];
            a[i][k] = factor;
            for (int j = k + 1; j < n; j++)
                a[i][j] -= factor * a[k][j];
        }
}
