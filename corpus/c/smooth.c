// Two passes over a signal: a filter whose earlier inputs are handed on in scalars, and a true recurrence.
// arg: n=300
// random: in=[300]
// expect: temporary == 0
// example: in=[4,8,12] -> out=[0.5,2.25,5.125]
void smooth(int n, const float *in, float *out)
{
    float last = 0, before = 0;
    for (int i = 0; i < n; i++) {
        out[i] = 0.25f * in[i] + 0.5f * last + 0.25f * before;
        before = last;
        last = in[i];
    }
    float level = 0;
    for (int i = 0; i < n; i++) out[i] = level = 0.5f * (level + out[i]);
}
