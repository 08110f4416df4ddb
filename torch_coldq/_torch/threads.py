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
    The controller's own `limit` does the same, but describes every library on each call.
    """
    wide = [(pool, count) for pool in _pools() if (count := pool.num_threads or 1) > 1]
    try:
        for pool, _ in wide:
            pool.set_num_threads(1)
        yield
    finally:
        for pool, count in wide:
            pool.set_num_threads(count)


@cache
def _pools() -> list[LibController]:
    with warnings.catch_warnings(action="ignore"):  # about OpenMP libraries, which are left alone
        return list(ThreadpoolController().select(threading_layer="pthreads").lib_controllers)
