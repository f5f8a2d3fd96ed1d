"""The decorators that compile a function with Numba."""

import numba

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
compiled = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
# For code that relies on the order of its operations.
compiled_strictly = numba.njit(cache=True, nogil=True, error_model="numpy")
# For a helper that takes a function, which must be pasted into its caller to be cached.
inlined = numba.njit(inline="always")
