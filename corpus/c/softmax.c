// Three inner loops share a row. Each exponential is computed once.
// arg: n=6
// arg: m=40
// random: x=[6,40]
// expect: ops.exp == 240
// example: x=[[1,1],[0,0]] -> y=[[0.5,0.5],[0.5,0.5]]
#include <math.h>

void softmax(int n, int m, const double x[n][m], double y[n][m])
{
    for (int i = 0; i < n; i++) {
        double top = x[i][0], sum = 0;
        for (int j = 1; j < m; j++)
            top = fmax(top, x[i][j]);
        for (int j = 0; j < m; j++)
            sum += y[i][j] = exp(x[i][j] - top);
        for (int j = 0; j < m; j++)
            y[i][j] /= sum;
    }
}
