"""All that rests on numba's internals: how kernels are compiled, vector lanes, and their users."""
