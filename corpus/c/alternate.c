// A loop with two entries, which adds and subtracts in turn and ends on an addition.
// arg: n=31
// random: x=[31]
// expect: loads == 31
// example: x=[1,10,100] -> result=91
// example: x=[1,10] -> result=9
double alternate(int n, const double x[n])
{
    double sum = 0;
    int i = 0;
    if (n % 2 == 0)
        goto minus;
plus:
    sum += x[i++];
minus:
    if (i == n)
        return sum;
    sum -= x[i++];
    goto plus;
}
