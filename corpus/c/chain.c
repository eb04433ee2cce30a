// (A B) x with a scratch matrix for A B. It becomes A (B x), and the matrix is never made.
// arg: n=20
// random: a=[20,20]
// random: b=[20,20]
// random: x=[20]
// flags: --math fast --scratch ab --blas none
// expect: ops.* == 800
// example: a=[[1,2],[3,4]] b=[[0,1],[1,0]] x=[1,10] -> y=[12,34]
void chain(int n, const double a[n][n], const double b[n][n], const double x[n], double ab[n][n], double y[n])
{
    int i, j, k;
    for (i = 0; i < n; i++)
        for (j = 0; j < n; j++) {
            ab[i][j] = 0;
            for (k = 0; k < n; k++)
                ab[i][j] += a[i][k] * b[k][j];
        }
    for (i = 0; i < n; i++)
        for (y[i] = j = 0; j < n; j++)
            y[i] += ab[i][j] * x[j];
}
