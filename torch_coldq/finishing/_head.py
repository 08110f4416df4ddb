"""Finding the model's output layer, its scores, and how each constraint responds to them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from .._core.arrays import divide, to_device, to_host
from .._predictions.batch import precise
from .._torch.graph import nodes, parameters
from ._passes import Passes
from ._span import Span, gradient_of

_ONE_WAY = 0.9  # A row is one-way if this share of its gradient on the scores does not cancel.
_MOST_SCORES = 10_000  # The ranking is judged on about this many scores of a larger batch.
_RIDGE = 1e-6  # The inputs' Gram matrix may be singular, so its diagonal grows by this share.


class Head:
    """The trainable layer that is nearest to the constraints. Its outputs are the *scores*.

    Attributes:
        params: The bias, if there is one, and then the weight if the two can be scaled together.
        gradients: (rows + 1, bias): each row's gradient on the training data, and then the loss's.
        one_way: The rows that every sample's score moves in the same way, as it does a rate.
    """

    def __init__(self, passes: Passes, names: list[str]) -> None:
        self._passes, self._layer = passes, passes.model.get_submodule(_owner(names[0]))
        self.params: list[Tensor] = [passes.model.get_parameter(name) for name in names]
        self.has_bias, self._outputs = self.params[0].ndim < 2, list[Tensor]()
        self._size = self.params[0].numel() if self.has_bias else len(self.params[0])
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

    def span(self, shifts: np.ndarray) -> Span:
        """The weights that add a mixture of these rows to every sample's scores, and scale them."""
        directions = [precise(p.new_zeros(len(shifts), p.numel())) for p in self.params]
        rows = to_device(shifts, directions[0])
        if not self.has_bias:
            rows = (rows[..., None] * to_device(self._constant(), rows)).flatten(1)
        directions[0] += rows
        can_scale = len(self.params) > 1 or not self.has_bias
        return Span(self.params, directions, [can_scale] * len(self.params))

    def ranking(self, shift: np.ndarray) -> np.ndarray:
        """(2, samples): the held-out scores along a shift of the bias, and the loss's pull on each.

        A classifier's loss pulls the positives up and the negatives down, which gives the labels.
        """
        parts = []
        with self._passes.ranks.together(), self._listening():
            for _, loss, _ in self._passes.judged():
                _, scores, slopes = self._differentiate(loss)
                both = torch.stack([scores, -slopes])[:, :: 1 + len(scores) // _MOST_SCORES]
                parts.append(to_host(both) @ shift)
        return np.hstack([part for some in self._passes.ranks.gather(parts) for part in some])

    def _constant(self) -> np.ndarray:
        """The weights whose score is nearest to 1 for every sample. They take a bias's place.

        It is a least-squares fit on the training data, of those inputs to the layer that count.
        A language model's classifier, for one, scores every token and reads only the last.
        """
        passes, width = self._passes, self.params[0].shape[1]

        def add(inputs: Tensor, slopes: Tensor) -> None:
            used = to_host(inputs.detach() * slopes.any(-1, keepdim=True)).reshape(-1, width)
            meeting.numbers += np.vstack([used.T @ used, used.sum(0)]).ravel()

        def listen(module: nn.Module, inputs: tuple[Tensor], output: Tensor) -> None:
            if output.requires_grad:
                output.register_hook(lambda slopes: add(inputs[0], slopes))

        with passes.ranks.together(np.zeros((width + 1) * width)) as meeting, passes.running():
            with self._layer.register_forward_hook(listen):
                for _, _, value in passes.training_values():
                    gradient_of(value, self.params)
        gram, sums = np.split(meeting.numbers.reshape(-1, width), [width])
        return np.linalg.solve(gram + np.diag(_RIDGE * gram.diagonal() + 1e-100), sums[0])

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
        all_scores, all_slopes = torch.cat(scores).to(nothing), torch.cat(slopes).to(nothing)
        if gradient is None or not self.has_bias:
            gradient = all_slopes.sum(0)
        return gradient, all_scores, all_slopes


def find_head(passes: Passes, row: int) -> Head | None:
    """The layer that is nearest to this row's value, if it can serve as a threshold."""
    with passes.ranks.together(), passes.running():
        value = next((value for n, _, value in passes.training_values() if n == row), None)
        names = [] if value is None else _nearest(passes.model, value)
    names = max(passes.ranks.gather(names))
    return Head(passes, names) if names else None


def auc_lost(old: np.ndarray, new: np.ndarray) -> float:
    """Between two results of `Head.ranking`. Infinite if the loss does not show the labels."""
    if old.shape != new.shape or (old[1] * new[1] < 0).sum() > 0.01 * len(old[1]):
        return math.inf
    positive, negative = old[1] + new[1] > 0, old[1] + new[1] < 0
    if not (positive.any() and negative.any()):
        return math.inf
    before, after = (np.sort(s[negative]).searchsorted(s[positive]) for s in (old[0], new[0]))
    return float((before - after).mean() / negative.sum())


def _owner(name: str) -> str:
    return name.rpartition(".")[0]


def _is_narrowing(layer: nn.Module) -> bool:
    """Whether it is a plain linear layer such as a classifier ends in, and not an adapter's."""
    return type(layer) is nn.Linear and layer.out_features <= layer.in_features


def _nearest(model: nn.Module, value: Tensor) -> list[str]:
    """The names of the layer's parameters, with any bias first. Empty if no layer will serve."""
    named = dict(model.named_parameters())
    names = {id(param): name for name, param in named.items()}
    used = [names[id(p)] for p in parameters(list(nodes([value]))) if id(p) in names]
    # A temperature may lie between the value and the first layer that has a matrix.
    first = next((n for n, name in enumerate(used) if named[name].ndim > 1), len(used))
    layer = [name for name in used[first:] if _owner(name) == _owner(used[first])]
    vectors = [name for name in used[:first] + layer if named[name].ndim < 2]
    if vectors:
        bias = next((name for name in vectors if name.endswith("bias")), vectors[0])
        size = named[bias].numel()
    elif layer and _is_narrowing(model.get_submodule(_owner(layer[0]))):
        bias, size = layer[0], len(named[layer[0]])
    else:
        return []
    if size > 2 and any(p.shape[1:2] == (size,) and not p.requires_grad for p in named.values()):
        return []  # A frozen layer reads these outputs, so they are not yet the scores.
    others = [name for name in used if name != bias and _owner(name) == _owner(bias)]
    # A module that holds several layers as bare parameters is not scaled as one.
    return [bias, *others] if len(others) == 1 else [bias]
