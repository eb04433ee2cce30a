// A matrix product over flat pointers, in an order that no library has. All six orders are one term.
// arg: n=48
// random: a=[2304]
// random: b=[2304]
// flags: --blas builtin
// expect: calls.gemm == 1
// example: a=[1,2,3,4] b=[5,6,7,8] -> c=[19,22,43,50]
void product(int n, const double *a, const double *b, double *c)
{
    for (int k = 0; k < n; k++)
        for (int j = 0; j < n; j++)
            for (int i = 0; i < n; i++)
                c[i * n + j] += a[i * n + k] * b[k * n + j];
}
