"""Names that the first release's benchmarks imported from here. They live in `support`."""

from .support.progress import progress
from .support.threads import blas_threads, cores

__all__ = ["blas_threads", "cores", "progress"]
