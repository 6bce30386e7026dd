"""All that rests on numba's internals."""
