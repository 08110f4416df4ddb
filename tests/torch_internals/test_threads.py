"""NumPy's own threads are held back during a step, and only then."""

import pytest
import torch
from reference import descend, variable
from threadpoolctl import ThreadpoolController

from torch_coldq import COLDQOptimizer


def test_blas_has_one_thread_in_a_step_and_its_own_number_after_even_a_failed_one():
    pools, x, seen = ThreadpoolController().select(threading_layer="pthreads"), variable([0.0]), []
    if not len(pools):
        pytest.skip("this NumPy has no pool of its own")

    def threads():
        return {pool["num_threads"] for pool in pools.info()}

    def limit():
        seen.append((min(threads()), torch.get_num_threads()))
        return x - 1

    optimizer, own = COLDQOptimizer([x], 0.1), torch.get_num_threads()
    with pools.limit(limits=2):
        descend(optimizer, x.sum, limit)
        assert set(seen) == {(1, own)} and threads() == {2}
        with pytest.raises(ValueError, match="finite"):
            descend(optimizer, x.sum, lambda: x * torch.nan)
        assert threads() == {2}
