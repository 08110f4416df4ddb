"""Directions through all the trainable weights: training gradients, scaled as Adam would."""

import numpy as np
from torch import Tensor

from .._core.arrays import divide, fetch, inner, to_device
from .._predictions.batch import precise
from .._torch.modes import full_precision
from ._aims import Aims, Point
from ._passes import Passes, gradient_of
from ._search import Subspace, trial_changes

_EPS = 0.01  # This share of the mean squared gradient keeps a seldom used weight from leaping.
_RIDGE = 0.05  # This is added to the diagonal of the directions' correlations, which may be 1.
# Along a direction that is no constraint's, the trial step is this share of the distance moved.
_TRIAL_SHARE = 0.3
_LONGEST_TRIAL = 1e12  # A gradient that would need a longer trial step has vanished.


def gradient_subspace(
    passes: Passes, aims: Aims, point: Point, start_weights: list[Tensor]
) -> tuple[Subspace, np.ndarray]:
    """A subspace around `point`, where the model is, and as rows a trial step for each direction.

    Each row of each constraint gives a direction. Once the weights have left `start_weights`, so
    do the loss and the move so far, as in conjugate gradients.
    """
    directions, squares = _mean_gradients(passes)
    size = sum(len(square) for square in squares)
    mean_square = float(sum(fetch([square.sum() for square in squares]))) / size or 1.0
    grams, has_gradient = [], []
    parts = zip(passes.params, start_weights, directions, squares, strict=True)
    for param, start, rows, square in parts:
        has_gradient.append((square.any() | rows.any()).float())
        # Adam's scaling is applied in two halves, so that the Gram matrix is in Adam's metric.
        root = square.div_(mean_square).add_(_EPS).pow_(-0.25)
        rows[-1] = (precise(param.detach()) - start).flatten() / root**2
        rows.mul_(root)
        with full_precision(param.device):
            grams.append(inner(rows, rows))
        rows.mul_(root)
    gram = np.sum(fetch(grams), 0)
    if not np.isfinite(gram).all():
        raise ValueError("a gradient on the training data is not finite")
    scaled = [bool(flag) for flag in fetch(has_gradient)]
    trials = _trial_steps(gram, _row_changes(passes, aims, point))
    return Subspace(passes.params, directions, scaled), trials


def _mean_gradients(passes: Passes) -> tuple[list[Tensor], list[Tensor]]:
    """For each parameter, a matrix of mean gradients, and the sum of squares of the loss's.

    The matrix has the constraints' rows, then the loss, and then a row for the move so far.
    """
    loss_row = passes.row_count
    # The ranks sum each row's weight, and last the number of gradients that reached the model.
    with passes.ranks.together(np.zeros(loss_row + 2)) as meeting:
        squares = [precise(param.new_zeros(param.numel())) for param in passes.params]
        sums = [square.new_zeros(loss_row + 2, len(square)) for square in squares]
        with passes.running():
            for row, weight, value in passes.training_rows():
                meeting.numbers[row] += weight
                for n, gradient in enumerate(gradient_of(value, passes.params)):
                    if gradient is not None:
                        meeting.numbers[-1] += 1
                        sums[n][row] += weight * gradient
                        squares[n].addcmul_(gradient, gradient, value=weight * (row == loss_row))
    if not meeting.numbers[-1]:
        raise ValueError(
            "neither the loss nor a constraint depends on this model's trainable weights. "
            "Does `constraints` call another copy of the model?"
        )
    weights = np.where(meeting.numbers, meeting.numbers, 1)
    for rows, square in zip(sums, squares, strict=True):
        passes.ranks.sum_(square)
        passes.ranks.sum_(rows)
        rows /= to_device(weights, rows)[:, None]
    return sums, squares


def _row_changes(passes: Passes, aims: Aims, point: Point) -> np.ndarray:
    """How much each row should change in its trial step, or 0 if it needs no trial."""
    by_entry = trial_changes(aims, point) * aims.units * np.isfinite(aims.excess(point))
    changes = np.zeros(passes.row_count)
    for (name, entries), evidence in zip(point.entries.items(), point.evidence, strict=True):
        own = by_entry[entries]
        # The rates behind a gap or a ratio are taken to be on the same scale as it is.
        changes[passes.rows[name]] = own.max() if evidence.spec.mix else own
    return changes


def _trial_steps(gram: np.ndarray, row_changes: np.ndarray) -> np.ndarray:
    """Mixtures of the directions. Each changes its own row, and the others hardly at all."""
    norms = np.sqrt(gram.diagonal())
    changes = np.append(row_changes, _TRIAL_SHARE * norms[-1] * norms[-2:])
    tried = np.flatnonzero((changes > 0) & (changes < _LONGEST_TRIAL * norms))
    correlations = gram[np.ix_(tried, tried)] / np.outer(norms[tried], norms[tried])
    trials = np.zeros((len(tried), len(gram)))
    trials[:, tried] = np.linalg.inv(correlations + _RIDGE * np.eye(len(tried))) / norms[tried]
    trials *= divide(changes[tried], (trials @ gram)[:, tried].diagonal())[:, None]
    return trials
