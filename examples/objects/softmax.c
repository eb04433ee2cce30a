#include <stdio.h>

#include "softmax.h"

int main(void) {
    const double x[2][2] = {{0, 0}, {1000, 0}};
    double *y;
    int64_t shape[2];
    int status = softmax(&x[0][0], 2, 2, &y, shape);
    if (status != 0) {
        fprintf(stderr, "%s\n", softmax_message(status));
        return 1;
    }
    for (int64_t k = 0; k < shape[0] * shape[1]; k++) printf("%g\n", y[k]);
    softmax_free(y);
    return 0;
}
