"""Finding the model's output layer, its scores, and how each constraint responds to them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._core.arrays import divide, to_device, to_host
from .._predictions.batch import precise
from .._torch.graph import nodes, parameters
from .._torch.private import tree_leaves
from ._passes import Passes, gradient_of
from ._search import Subspace

_MONOTONIC = 0.9  # A row is monotonic if this share of its gradient on the scores does not cancel.
_MOST_SCORES = 10_000  # The ranking is judged on about this many scores of a larger batch.
_RIDGE = 1e-6  # The inputs' Gram matrix may be singular, so its diagonal grows by this share.


class OutputLayer:
    """The trainable layer that is nearest to the constraints. Its outputs are the *scores*.

    Attributes:
        row_gradients: Each row's gradient on the bias, on the training data.
        loss_gradient: The same for the loss.
        monotonic: Whether every sample's score moves each row the same way, as it does a rate.
    """

    def __init__(self, passes: Passes, names: list[str]) -> None:
        """`names` has the bias, if there is one, and then the weight if it can be scaled too."""
        self._passes = passes
        self._module = passes.model.get_submodule(_module_name(names[0]))
        self._params: list[Tensor] = [passes.model.get_parameter(name) for name in names]
        self._outputs: list[Tensor] = []
        self.has_bias = self._params[0].ndim < 2
        self._classes = self._params[0].numel() if self.has_bias else len(self._params[0])

        # For each row and the loss, the table sums the gradient on the bias, the weight, and the
        # size of the gradient on the scores, after and before the samples cancel each other.
        shape = passes.row_count + 1, self._classes + 3
        with passes.ranks.together(np.zeros(math.prod(shape))) as meeting, self._recording():
            for row, weight, value in passes.training_rows():
                gradient, _, slopes = self._differentiate(value)
                figures = slopes.new_ones(()), slopes.sum(0).abs().sum(), slopes.abs().sum()
                line = torch.cat([gradient, torch.stack(figures)])
                meeting.numbers.reshape(shape)[row] += weight * to_host(line)
        table = meeting.numbers.reshape(shape)
        weights, net, gross = table[:, -3:].T
        gradients = divide(table[:, :-3], weights[:, None])
        self.row_gradients, self.loss_gradient = gradients[:-1], gradients[-1]
        self.monotonic = (net >= _MONOTONIC * gross)[:-1]

    def subspace(self, shifts: np.ndarray) -> Subspace:
        """The weights that add a mixture of these rows to every sample's scores, and scale them."""
        directions = [precise(p.new_zeros(len(shifts), p.numel())) for p in self._params]
        rows = to_device(shifts, directions[0])
        if not self.has_bias:
            rows = (rows[..., None] * to_device(self._imitate_bias(), rows)).flatten(1)
        directions[0] += rows
        can_scale = len(self._params) > 1 or not self.has_bias
        return Subspace(self._params, directions, [can_scale] * len(self._params))

    def ranking(self, shift: np.ndarray) -> np.ndarray:
        """Two rows: the held-out scores along a shift of the bias, and the loss's pull on each.

        The pull is the negative gradient. A classifier's loss pulls the positives up and the
        negatives down, which gives the labels.
        """
        parts = []
        with self._passes.ranks.together(), self._recording():
            for _, loss, _ in self._passes.held_out_batches():
                _, scores, slopes = self._differentiate(loss)
                both = torch.stack([scores, -slopes])[:, :: 1 + len(scores) // _MOST_SCORES]
                parts.append(to_host(both) @ shift)
        return np.hstack([part for some in self._passes.ranks.gather(parts) for part in some])

    def _imitate_bias(self) -> np.ndarray:
        """The weights whose score is nearest to 1 for every sample. They take a bias's place.

        It is a least-squares fit on the training data, of those inputs to the layer that count.
        A language model's classifier, for one, scores every token and reads only the last.
        """
        passes = self._passes
        width = self._params[0].shape[1]

        def add_to_normal_equations(inputs: Tensor, slopes: Tensor) -> None:
            used = to_host(inputs.detach() * slopes.any(-1, keepdim=True)).reshape(-1, width)
            meeting.numbers += np.vstack([used.T @ used, used.sum(0)]).ravel()

        def hook(module: nn.Module, inputs: tuple[Tensor], output: Tensor) -> None:
            if output.requires_grad:
                output.register_hook(lambda slopes: add_to_normal_equations(inputs[0], slopes))

        with passes.ranks.together(np.zeros((width + 1) * width)) as meeting, passes.running():
            with self._module.register_forward_hook(hook):
                for _, _, value in passes.training_rows():
                    gradient_of(value, self._params)
        gram, sums = np.split(meeting.numbers.reshape(-1, width), [width])
        return np.linalg.solve(gram + np.diag(_RIDGE * gram.diagonal() + 1e-100), sums[0])

    @contextmanager
    def _recording(self) -> Iterator[None]:
        """A block for a pass, in which the layer's outputs are kept for `_differentiate`."""

        def hook(module: nn.Module, inputs: Any, output: Any) -> None:
            tensors = (leaf for leaf in tree_leaves(output) if isinstance(leaf, Tensor))
            self._outputs += [tensor for tensor in tensors if tensor.requires_grad]

        with self._passes.running(), self._module.register_forward_hook(hook):
            yield

    def _differentiate(self, value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The value's gradient on the bias, the scores, and the value's gradient on the scores.

        The last two have shape (samples, classes).
        """
        bias, classes = self._params[0], self._classes
        outputs = list(self._outputs)
        gradient, *output_gradients = gradient_of(value, [bias, *outputs])
        self._outputs.clear()  # A checkpointed layer has added more in the backward pass.
        empty = precise(bias.detach().new_zeros(0, classes))
        scores, slopes = [empty], [empty]
        for output, slope in zip(outputs, output_gradients, strict=True):
            # The classes lie along the last dimension, or along the second, as in an image.
            dims = [d for d in (output.ndim - 1, 1) if output.shape[d : d + 1] == (classes,)]
            if slope is not None and (dims or classes == 1):
                dim = dims[0] if dims else 0
                scores.append(output.detach().movedim(dim, -1).reshape(-1, classes))
                slopes.append(slope.view(output.shape).movedim(dim, -1).reshape(-1, classes))
        all_scores, all_slopes = torch.cat(scores).to(empty), torch.cat(slopes).to(empty)
        if gradient is None or not self.has_bias:
            gradient = all_slopes.sum(0)
        return gradient, all_scores, all_slopes


def find_output_layer(passes: Passes, row: int) -> OutputLayer | None:
    """The layer that is nearest to this row's value, if it can serve as a threshold."""
    with passes.ranks.together(), passes.running():
        value = next((value for n, _, value in passes.training_rows() if n == row), None)
        names = [] if value is None else _nearest_layer(passes.model, value)
    names = max(passes.ranks.gather(names))  # A rank may have had no sample of the row.
    return OutputLayer(passes, names) if names else None


def auc_lost(old: np.ndarray, new: np.ndarray) -> float:
    """How far the AUC fell between two rankings. Infinite if the loss does not show the labels."""
    old_scores, old_pulls = old
    new_scores, new_pulls = new
    if old.shape != new.shape or (old_pulls * new_pulls < 0).sum() > 0.01 * len(old_pulls):
        return math.inf
    positive = old_pulls + new_pulls > 0
    negative = old_pulls + new_pulls < 0
    if not (positive.any() and negative.any()):
        return math.inf
    # For each positive, count the negatives that are ranked below it.
    before = np.sort(old_scores[negative]).searchsorted(old_scores[positive])
    after = np.sort(new_scores[negative]).searchsorted(new_scores[positive])
    return float((before - after).mean() / negative.sum())


def _nearest_layer(model: nn.Module, value: Tensor) -> list[str]:
    """The names of the layer's parameters, with any bias first. Empty if no layer will serve."""
    params = dict(model.named_parameters())
    names = {id(param): name for name, param in params.items()}
    # These are the parameters that the value depends on, with the nearest first.
    used = [names[id(p)] for p in parameters(list(nodes([value]))) if id(p) in names]
    # A temperature may lie between the value and the first layer that has a matrix.
    first = next((n for n, name in enumerate(used) if params[name].ndim > 1), len(used))
    layer = [name for name in used[first:] if _module_name(name) == _module_name(used[first])]
    vectors = [name for name in used[:first] + layer if params[name].ndim < 2]
    if vectors:
        shifted = next((name for name in vectors if name.endswith("bias")), vectors[0])
        size = params[shifted].numel()
    elif layer and _is_classifier(model.get_submodule(_module_name(layer[0]))):
        shifted = layer[0]
        size = len(params[shifted])
    else:
        return []
    if size > 2 and any(p.shape[1:2] == (size,) and not p.requires_grad for p in params.values()):
        return []  # A frozen layer reads these outputs, so they are not yet the scores.
    module = _module_name(shifted)
    others = [name for name in used if name != shifted and _module_name(name) == module]
    # A module that holds several layers as bare parameters is not scaled as one.
    return [shifted, *others] if len(others) == 1 else [shifted]


def _module_name(parameter_name: str) -> str:
    return parameter_name.rpartition(".")[0]


def _is_classifier(layer: nn.Module) -> bool:
    """Whether it is a plain linear layer such as a classifier ends in, and not an adapter's."""
    return type(layer) is nn.Linear and layer.out_features <= layer.in_features
