/* The nests that schedule rules are tried on. The size n is under 80, and unsigned sums are exact in any order. */
typedef unsigned T;

void product(int n, T a[n][n], T b[n][n], T c[n][n])
{
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++)
            for (int k = 0; k < n; k++) c[i][j] += a[i][k] * b[k][j];
}

void elimination(int n, T a[n][n])
{
    for (int k = 0; k < n; k++)
        for (int i = k + 1; i < n; i++)
            for (int j = k + 1; j < n; j++) a[i][j] -= a[i][k] * a[k][j];
}

void solves(int n, T a[n][n], T b[n][n])
{
    for (int j = 0; j < n; j++)
        for (int i = 0; i < n; i++)
            for (int k = 0; k < i; k++) b[i][j] -= a[i][k] * b[k][j];
}

void margins(int n, T x[n])
{
    T a[99][99], down[99] = {0};
    for (int i = 0; i < 99; i++)
        for (int j = 0; j < 99; j++) a[i][j] = (i ^ j) * n;
    for (int j = 0; j < 99; j++)
        for (int i = 0; i < 99; i++) down[j] += a[i][j];
    for (int i = 0; i < n; i++) x[i] += down[i];
}

void transposition(int n, T a[n][n], T b[n][n])
{
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++) b[j][i] = a[i][j];
}

void taps(int n, T x[n], T y[n])
{
    for (int i = 0; i < n - 2; i++)
        for (int k = 0; k < 3; k++) y[i] += x[i + k] * (k + 2);
}

void filters(int n, T a[n][n])
{
    for (int i = 0; i < n; i++)
        for (int j = 1; j < n; j++) a[i][j] ^= a[i][j - 1] * 3;
}

void there_and_back(int n, T a[n][n], T w[n])
{
    for (int i = 0; i < n; i++) {
        w[0] = a[i][0];
        for (int j = 1; j < n; j++) w[j] = w[j - 1] * 3 ^ a[i][j];
        for (int j = n - 1; j > 0; j--) a[i][j - 1] += w[j] * a[i][j];
    }
}

void table(int n, T a[n][n])
{
    for (int i = 1; i < n; i++)
        for (int j = 1; j < n; j++) a[i][j] += a[i - 1][j] ^ a[i][j - 1];
}

void plane_sweeps(int n, T a[n][n])
{
    T u[80][80] = {0}, v[80][80];
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++) u[i][j] = a[i][j];
    for (int t = 0; t < n; t++) {
        for (int i = 1; i < 79; i++)
            for (int j = 1; j < 79; j++) v[i][j] = u[i - 1][j] + (u[i + 1][j] ^ u[i][j - 1]) + 3 * u[i][j + 1];
        for (int i = 1; i < 79; i++)
            for (int j = 1; j < 79; j++) u[i][j] = v[i][j];
    }
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++) a[i][j] = u[i][j];
}

void space_sweeps(int n, T a[n][n][n], T b[n][n][n])
{
    for (int t = 0; t < n; t++) {
        for (int i = 1; i < n - 1; i++)
            for (int j = 1; j < n - 1; j++)
                for (int k = 1; k < n - 1; k++) b[i][j][k] = a[i - 1][j][k] + (a[i][j + 1][k] ^ a[i][j][k - 1]);
        for (int i = 1; i < n - 1; i++)
            for (int j = 1; j < n - 1; j++)
                for (int k = 1; k < n - 1; k++) a[i][j][k] = b[i + 1][j][k] + (b[i][j - 1][k] ^ b[i][j][k + 1]);
    }
}

void channels(int n, T w[n][n], T a[n][n][n], T b[n][n][n])
{
    for (int f = 0; f < n; f++)
        for (int y = 0; y < n; y++)
            for (int x = 0; x < n - 1; x++)
                for (int c = 0; c < n; c++) b[f][y][x] += w[f][c] * a[c][y][x + 1];
}
