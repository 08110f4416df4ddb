"""Keeping NumPy's threads out of torch's way."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import LibController, ThreadpoolController


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A block in which NumPy's products wake no threads.

    OpenBLAS has a pool of its own, whose threads spin for a while after each long product. On a
    CPU they then compete with torch's, and the next forward pass takes several times as long.
    `ThreadpoolController.limit` does the same, but is slower: it describes every library each time.
    """
    counts = [(pool, pool.num_threads or 1) for pool in _pools()]
    threaded = [(pool, count) for pool, count in counts if count > 1]
    try:
        for pool, _ in threaded:
            pool.set_num_threads(1)
        yield
    finally:
        for pool, count in threaded:
            pool.set_num_threads(count)


@cache
def _pools() -> list[LibController]:
    # The controller warns about OpenMP libraries, which are left alone here.
    with warnings.catch_warnings(action="ignore"):
        return list(ThreadpoolController().select(threading_layer="pthreads").lib_controllers)
