"""The few directions in which the weights may move. Each tensor stays on its parameter's device."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._arrays import divide, fetch, inner, to_device
from .._predictions.batch import precise

_EPS = 0.01  # of the mean squared gradient: it keeps a weight that is seldom used from leaping
_RIDGE = 0.05  # among the directions' correlations, which may be 1


def write(params: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    for param, value in zip(params, values, strict=True):
        param.detach().copy_(value)
    torch.clear_autocast_cache()  # or the next forward pass would use the old weights


def copy(params: Sequence[Tensor]) -> list[Tensor]:
    return [param.detach().clone() for param in params]


class Gradients:
    """Sums over training batches: of some gradients, and of the squares of the loss's."""

    def __init__(self, params: Sequence[Tensor], count: int) -> None:
        self.params = params
        self.squares = [precise(param.new_zeros(param.numel())) for param in params]
        self.rows = [square.new_zeros(count, len(square)) for square in self.squares]

    def add(self, row: int, value: Tensor, squared: bool = False) -> None:
        for part, gradient in enumerate(gradient_of(value, self.params, keep=True)):
            if gradient is not None:
                gradient = gradient.to(self.squares[part].dtype)
                self.rows[part][row] += gradient
                if squared:
                    self.squares[part].addcmul_(gradient, gradient)


class Span:
    """The weights eˢ (x + W Jᵀa), around the present ones x. A *place* is a, and then s.

    W is Adam's metric, and the rows of J are the gradients, which it takes over. Scaling a network
    changes few of its predictions, so with this form s and a hardly interact.

    Args:
        origin: The last two rows become the way come from there, and x itself.
    """

    def __init__(self, gradients: Gradients, origin: Sequence[Tensor]) -> None:
        self._params, self._rows = gradients.params, gradients.rows
        self._base, self._place = copy(self._params), np.zeros(len(self._rows[0]) + 1)
        size = sum(len(square) for square in gradients.squares)
        mean = float(sum(fetch([square.sum() for square in gradients.squares]))) / size or 1.0
        grams = []
        for part, (rows, square) in enumerate(zip(self._rows, gradients.squares, strict=True)):
            reached = square.any() | rows.any()  # a part that is not in use keeps its scale
            root = square.div_(mean).add_(_EPS).pow_(-0.25)
            rows[-1] = self._base[part].flatten()
            rows[-2] = rows[-1] - origin[part].flatten()
            rows[-1] *= reached
            rows[-2:] /= root**2
            grams.append(inner(rows.mul_(root), rows))
            rows.mul_(root)
        self.gram = np.sum(fetch(grams), 0)
        if not np.isfinite(self.gram).all():
            raise ValueError("a gradient on the training data is not finite")

    def move(self, place: np.ndarray) -> None:
        self._place, scale = place, np.exp(place[-1])
        amounts = scale * place[:-1]
        amounts[-1] += scale - 1
        for param, base, rows in zip(self._params, self._base, self._rows, strict=True):
            param.detach().copy_(base + (to_device(amounts, rows) @ rows).view_as(base))
        torch.clear_autocast_cache()

    def slopes(self, value: Tensor) -> Tensor:
        """Its derivative along each row."""
        total = self._rows[0].new_zeros(len(self.gram))
        with torch.autocast(total.device.type, enabled=False):
            for rows, gradient in zip(self._rows, gradient_of(value, self._params), strict=True):
                if gradient is not None:
                    total += (rows @ gradient.to(rows)).to(total)
        return total

    def by_place(self, slopes: np.ndarray) -> np.ndarray:
        """From derivatives along the rows to those by the place."""
        along = slopes[-1] + slopes @ self._place[:-1]
        return np.exp(self._place[-1]) * np.append(slopes, along)

    def basis(self, used: np.ndarray) -> np.ndarray:
        """An a for each of these rows, that raises it by 1 and the others hardly at all."""
        norms = np.sqrt(self.gram.diagonal()[used])
        correlations = self.gram[np.ix_(used, used)] / np.outer(norms, norms)
        basis = np.zeros((len(self.gram), len(used)))
        basis[used] = np.linalg.inv(correlations + _RIDGE * np.eye(len(used))) / norms[:, None]
        return divide(basis, (self.gram @ basis)[used].diagonal())


def gradient_of(value: Tensor, params: Sequence[Tensor], keep: bool = False) -> list[Tensor | None]:
    """Flat, and None for a parameter that it does not depend on. `.grad` is left alone."""
    if not value.requires_grad:
        return [None] * len(params)
    found = torch.autograd.grad(value, list(params), retain_graph=keep, allow_unused=True)
    return [None if gradient is None else gradient.to_dense().flatten() for gradient in found]
