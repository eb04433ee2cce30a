// All shortest paths. Only the iteration j == k changes what the others read, so the row is split around it.
// arg: n=24
// random: d=[24,24]
// expect: temporary == 0
// expect: loads <= 31000
// example: d=[[0,9,1],[9,0,9],[9,2,0]] -> d=[[0,3,1],[9,0,9],[9,2,0]]
void paths(int n, int d[n][n])
{
    for (int k = 0; k < n; k++)
        for (int i = 0; i < n; i++)
            for (int j = 0; j < n; j++)
                if (d[i][k] + d[k][j] < d[i][j])
                    d[i][j] = d[i][k] + d[k][j];
}
