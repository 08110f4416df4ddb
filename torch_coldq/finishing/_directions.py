"""Directions through all the trainable weights: training gradients, scaled as Adam would."""

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import divide, fetch, inner, to_device
from .._predictions.batch import precise
from ._passes import Passes
from ._span import Span, gradient_of

_EPS = 0.01  # This share of the mean squared gradient keeps a seldom used weight from leaping.
_RIDGE = 0.05  # It is added to the directions' correlations, which may be 1.
_ONWARD = 0.3  # A trial step along the loss's gradient is this share of the distance moved so far.


def directions(
    passes: Passes, origin: list[Tensor], changes: np.ndarray
) -> tuple[Span, np.ndarray]:
    """A span around the present weights, and a trial step for each direction, as rows of places.

    Each row of each constraint has a direction. Once the weights have left `origin`, so have the
    loss and the move so far, as in conjugate gradients.

    Args:
        changes: How much each row should change in its trial, or 0 for none.
    """
    gradients, squares = _gradients(passes)
    size = sum(len(square) for square in squares)
    mean = float(sum(fetch([square.sum() for square in squares]))) / size or 1.0
    grams, used = [], []
    for param, old, rows, square in zip(passes.params, origin, gradients, squares, strict=True):
        used.append((square.any() | rows.any()).float())
        root = square.div_(mean).add_(_EPS).pow_(-0.25)  # Its square is Adam's scaling.
        rows[-1] = (precise(param.detach()) - old).flatten() / root**2
        with torch.autocast(param.device.type, enabled=False):
            grams.append(inner(rows.mul_(root), rows))
        rows.mul_(root)
    gram = np.sum(fetch(grams), 0)
    if not np.isfinite(gram).all():
        raise ValueError("a gradient on the training data is not finite")
    scaled = [bool(flag) for flag in fetch(used)]
    if not any(scaled):
        raise ValueError(
            "neither the loss nor a constraint depends on this model's trainable weights. "
            "Does `constraints` call another copy of the model?"
        )
    norms = np.sqrt(gram.diagonal())
    changes = np.append(changes, _ONWARD * norms[-1] * norms[-2:])
    tried = np.flatnonzero((changes > 0) & (norms > 0))
    # Each trial changes its own row, and the others hardly at all.
    correlations = gram[np.ix_(tried, tried)] / np.outer(norms[tried], norms[tried])
    trials = np.zeros((len(tried), len(gram)))
    trials[:, tried] = np.linalg.inv(correlations + _RIDGE * np.eye(len(tried))) / norms[tried]
    trials *= divide(changes[tried], (trials @ gram)[:, tried].diagonal())[:, None]
    return Span(passes.params, gradients, scaled), trials


def _gradients(passes: Passes) -> tuple[list[Tensor], list[Tensor]]:
    """For each parameter: a matrix of mean gradients, and the sum of squares of the loss's.

    The matrix has the constraints' rows, then the loss, and then one spare row.
    """
    count = passes.row_count
    with passes.ranks.together(np.zeros(count + 2)) as meeting:
        squares = [precise(param.new_zeros(param.numel())) for param in passes.params]
        sums = [square.new_zeros(count + 2, len(square)) for square in squares]
        with passes.running():
            for row, weight, value in passes.training_values():
                meeting.numbers[row] += weight
                for n, gradient in enumerate(gradient_of(value, passes.params)):
                    if gradient is not None:
                        sums[n][row] += weight * gradient
                        squares[n].addcmul_(gradient, gradient, value=weight * (row == count))
    for rows, square in zip(sums, squares, strict=True):
        passes.ranks.sum_(square), passes.ranks.sum_(rows)
        rows /= to_device(np.where(meeting.numbers, meeting.numbers, 1), rows)[:, None]
    return sums, squares
