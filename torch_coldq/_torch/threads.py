"""Keeping NumPy's threads out of torch's way."""

import warnings
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


def one_blas_thread() -> AbstractContextManager[Any]:
    """A block in which NumPy's products wake no threads.

    OpenBLAS has a pool of its own, whose threads spin for a while after each long product. On a
    CPU they then compete with torch's, and the next forward pass takes several times as long.
    """
    return _pools().limit(limits=1)


@cache
def _pools() -> ThreadpoolController:
    with warnings.catch_warnings(action="ignore"):  # about OpenMP libraries, which are left alone
        return ThreadpoolController().select(threading_layer="pthreads")
