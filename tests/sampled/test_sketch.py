"""The sample of weights that pricing works on."""

import pytest
import torch

from torch_coldq._torch.weights import Weights
from torch_coldq.optimizer._pricing.sketch import Sketch


def test_inner_products_on_the_sketch_estimate_the_true_ones():
    params = [torch.randn(shape, requires_grad=True) for shape in [(900, 1000), (7,), (300, 50)]]
    sketch = Sketch(Weights([{"params": params}]))
    # The short tensor carries a third of the product.
    first = [p.detach() * scale for p, scale in zip(params, [1, 300, 2], strict=True)]
    second = [(a + torch.randn_like(a)).T.contiguous().T if a.ndim == 2 else a for a in first]
    true = sum((a * b).sum() for a, b in zip(first, second, strict=True)).item()
    assert sketch.counts @ (sketch.take(first) * sketch.take(second)).numpy() == pytest.approx(
        true, rel=0.03
    )
    assert len(sketch.counts) < 16_400 and sketch.counts.sum() == 915_007


def test_making_a_sketch_draws_none_of_the_users_random_numbers():
    params, before = [torch.zeros(50_000, requires_grad=True)], torch.get_rng_state()
    Sketch(Weights([{"params": params}]))
    assert torch.equal(before, torch.get_rng_state())
