"""Finding the model's output layer, how each constraint responds to it, and how well it ranks."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from .._arrays import divide, to_host
from .._predictions.batch import precise
from .._torch.graph import nodes, parameters
from .passes import Passes
from .span import gradient_of

_ONE_WAY = 0.9  # A row is one-way if this share of its gradient on the scores does not cancel.
_MOST_SCORES = 10_000  # The ranking is judged on about this many scores of a larger batch.


class Head:
    """The trainable layer that is nearest to the constraints. Its outputs are the *scores*.

    Attributes:
        params: The bias, and then the weight if the two can be scaled together.
        gradients: (rows + 1, bias): each row's gradient on the training data, and then the loss's.
        one_way: The rows that every sample's score moves in the same way, as it does a rate.
    """

    def __init__(self, passes: Passes, names: list[str]) -> None:
        self._passes, self._layer = passes, passes.model.get_submodule(_owner(names[0]))
        self.params: list[Tensor] = [passes.model.get_parameter(name) for name in names]
        self._size, self._outputs = self.params[0].numel(), list[Tensor]()
        shape = passes.row_count + 1, self._size + 3
        with passes.ranks.together(np.zeros(math.prod(shape))) as meeting, self._listening():
            for row, weight, value in passes.training_values():
                gradient, _, slopes = self._differentiate(value)
                figures = slopes.new_ones(()), slopes.sum(0).abs().sum(), slopes.abs().sum()
                sums = torch.cat([gradient, torch.stack(figures)])
                meeting.numbers.reshape(shape)[row] += weight * to_host(sums)
        weights, net, gross = meeting.numbers.reshape(shape)[:, -3:].T
        self.gradients = divide(meeting.numbers.reshape(shape)[:, :-3], weights[:, None])
        self.one_way = (net >= _ONE_WAY * gross)[:-1]

    def rank(self) -> np.ndarray:
        """(2, samples, classes): the held-out scores, and which way the loss pulls each.

        A classifier's loss pulls the positives up and the negatives down, which gives the labels.
        Only the classes that the constraints respond to most are kept.
        """
        classes, parts = np.unique(abs(self.gradients[:-1]).argmax(1)).tolist(), []
        with self._passes.ranks.together(), self._listening():
            for _, loss, _ in self._passes.judged():
                _, scores, slopes = self._differentiate(loss)
                exclusive = slopes.sum(1).abs().sum() < 0.01 * slopes.abs().sum()
                both = torch.stack([scores.log_softmax(1) if exclusive else scores, -slopes.sign()])
                both = both[:, :: 1 + len(scores) // _MOST_SCORES]
                parts.append(to_host(torch.stack([both[..., n] for n in classes], 2)))
        return np.hstack([part for some in self._passes.ranks.gather(parts) for part in some])

    @contextmanager
    def _listening(self) -> Iterator[None]:
        def keep(module: nn.Module, inputs: Any, output: Any) -> None:
            tensors = (leaf for leaf in tree_leaves(output) if isinstance(leaf, Tensor))
            self._outputs += [tensor for tensor in tensors if tensor.requires_grad]

        with self._passes.running(), self._layer.register_forward_hook(keep):
            yield

    def _differentiate(self, value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The value's gradient on the bias, and as tables by class, the scores and that on them."""
        bias, outputs = self.params[0], list(self._outputs)
        gradient, *found = gradient_of(value, [bias, *outputs])
        self._outputs.clear()
        nothing = precise(bias.detach().new_zeros(0, self._size))
        scores, slopes = [nothing], [nothing]
        for output, slope in zip(outputs, found, strict=True):
            # The classes lie along the last dimension, or along the second, as in an image.
            fits = [d for d in (output.ndim - 1, 1) if output.shape[d : d + 1] == (self._size,)]
            if slope is not None and (fits or self._size == 1):
                for table, flat in (scores, output.detach()), (slopes, slope.view(output.shape)):
                    table.append(flat.movedim(fits[0] if fits else 0, -1).reshape(-1, self._size))
        gradient = nothing.sum(0) if gradient is None else gradient
        return gradient, torch.cat(scores).to(nothing), torch.cat(slopes).to(nothing)


def find_head(passes: Passes, row: int) -> Head | None:
    """The layer that is nearest to this row's value, if it has a trainable bias."""
    with passes.ranks.together(), passes.running():
        value = next((value for n, _, value in passes.training_values() if n == row), None)
        names = [] if value is None else _nearest(dict(passes.model.named_parameters()), value)
    names = max(passes.ranks.gather(names))
    return Head(passes, names) if names else None


def ranks_as_well(old: np.ndarray, new: np.ndarray, tolerance: float) -> bool:
    """Whether each class's AUC is as high in one result of `Head.rank` as in an earlier one."""
    if old.shape != new.shape or not old.size or np.mean(old[1] * new[1] < 0) > 0.01:
        return False  # The loss does not show the labels, so the ranking cannot be judged.
    for labels, before, after in zip(np.sign(old[1] + new[1]).T, old[0].T, new[0].T, strict=True):
        if not (labels > 0).any() or not (labels < 0).any():
            return False
        if _auc(after, labels) < _auc(before, labels) - tolerance:
            return False
    return True


def _auc(scores: np.ndarray, labels: np.ndarray) -> float:
    negatives = np.sort(scores[labels < 0])
    below = [negatives.searchsorted(scores[labels > 0], side) for side in ("left", "right")]
    return float(np.mean(below) / len(negatives))


def _owner(name: str) -> str:
    return name.rpartition(".")[0]


def _nearest(named: dict[str, nn.Parameter], value: Tensor) -> list[str]:
    """The names of the layer's parameters, with the bias first. Empty if it has none."""
    names = {id(param): name for name, param in named.items()}
    used = [names[id(p)] for p in parameters(list(nodes([value]))) if id(p) in names]
    # A temperature may lie between the value and the first layer that has a matrix.
    first = next((n for n, name in enumerate(used) if named[name].ndim > 1), len(used))
    layer = [name for name in used[first:] if _owner(name) == _owner(used[first])]
    vectors = [name for name in used[:first] + layer if named[name].ndim < 2]
    if not vectors:
        return []
    bias = next((name for name in vectors if name.endswith("bias")), vectors[0])
    others = [name for name in used if name != bias and _owner(name) == _owner(bias)]
    # A module that holds several layers as bare parameters is not scaled as one.
    return [bias, *others] if len(others) == 1 else [bias]
