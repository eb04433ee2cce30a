// Each even row of a flat matrix is multiplied by the next. Reads and writes interleave and never meet: no copy.
// arg: n=16
// arg: steps=3
// random: a=[256]
// expect: temporary == 0
// example: n=2 steps=2 a=[1,2,3,4] -> a=[9,32,3,4]
void row_pairs(int n, int steps, double a[n * n])
{
    for (int t = 0; t < steps; t++)
        for (int i = 0; i < n; i += 2)
            for (int j = 0; j < n; j++)
                a[i * n + j] *= a[(i + 1) * n + j];
}
