from ctypes import CDLL, POINTER, byref, c_char_p, c_double, c_int64, c_void_p

import numpy as np

library = CDLL("./softmax.so")
matrix = np.ctypeslib.ndpointer(np.float64, ndim=2, flags="C_CONTIGUOUS")
library.softmax.argtypes = [matrix, c_int64, c_int64, POINTER(POINTER(c_double)), POINTER(c_int64)]
library.softmax_free.argtypes = [c_void_p]
library.softmax_message.restype = c_char_p


def softmax(x):
    x = np.ascontiguousarray(x, np.float64)
    result, shape = POINTER(c_double)(), (c_int64 * 2)()
    if status := library.softmax(x, *x.shape, byref(result), shape):
        raise ValueError(library.softmax_message(status).decode())
    try:
        return np.ctypeslib.as_array(result, tuple(shape)).copy()
    finally:
        library.softmax_free(result)


for y in softmax([[0, 0], [1000, 0]]).flat:
    print(f"{y:g}")
