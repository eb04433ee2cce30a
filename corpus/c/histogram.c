// Counts by key, with the keys that are too large left out.
// arg: n=200
// arg: bins=8
// random: key=[200]
// expect: temporary == 0
// expect: stores <= 200
// example: key=[2,0,9,2] bins=3 -> count=[1,0,2]
void histogram(int n, int bins, const unsigned char key[n], int count[bins])
{
    for (int i = 0; i < n; i++) {
        if (key[i] >= bins)
            continue;
        count[key[i]]++;
    }
}
