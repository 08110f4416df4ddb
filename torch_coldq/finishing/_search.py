"""The least held-out loss within the aims, among the weights of one span.

A hard rate has no derivative, so trial steps measure how the values and the loss respond. Each
later step solves the paper's P_t for those slopes, and corrects them by the secant rule.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.linalg import block_diag

from .._core.arrays import SIGNS, divide
from ..solvers._box_qp import solve_box_qp
from ._aims import Aims
from ._passes import Passes
from ._point import Point
from ._span import Span

NEAR = 0.3  # A value within this many units of its aim has landed.
_TRIAL = 3  # A trial step should change some value by at least this many units.
_FACTOR = 4  # A trial may miss its size by this factor, and a step may be this many trials long.
_SHRINK = 0.2  # The trial step for the scale shrinks the weights by this share.
_RESCALE = 0.7  # The steps change log(scale) by at most this. A much smaller model would be blank.
_STEPS = 12


@dataclass(frozen=True, eq=False)
class Visit:
    place: np.ndarray  # in the span
    point: Point


class Search:
    """It remembers every place that it has measured. Only those can be its result.

    Attributes:
        price: The loss that one more unit of room for every entry would save.
    """

    def __init__(self, passes: Passes, aims: Aims, span: Span) -> None:
        self.aims, self.visits, self.price = aims, list[Visit](), 0.0
        self._passes, self._span = passes, span
        if self.visit(np.zeros(span.size)) is None:
            raise ValueError("the loss's gradient on the held-out data is not finite")

    @property
    def best(self) -> Visit:
        """The visit with the least loss within the aims, or else the one nearest to them."""
        return min(self.visits, key=lambda v: (self.aims.beyond(v.point), v.point.loss))

    def settle(self) -> Point:
        """Leave the model at the best visit."""
        self._span.move(self.best.place)
        return self.best.point

    def visit(self, place: np.ndarray) -> Visit | None:
        """The figures at this place, or None if they are not finite there."""
        for old in self.visits:
            if np.array_equal(old.place, place):
                return old
        self._span.move(place)
        point = self._passes.measure(self._span)
        if point is None:
            return None
        self.visits.append(Visit(place=place, point=point))
        return self.visits[-1]

    def find_zero(
        self,
        start: Visit,
        step: np.ndarray,
        figure: Callable[[Point], float],
        tries: int = 1,
        tolerance: float = 1e-7,
    ) -> bool:
        """Visit where `figure` crosses 0 along `step`, which grows until it gets that far.

        Returns whether it does. `tolerance` is a share of the step.
        """
        first, near = figure(start.point), 0.0

        def at(length: float) -> float:
            found = self.visit(start.place + length * step)
            return -first if found is None else figure(found.point)

        for far in float(_FACTOR) ** np.arange(tries):
            if first * at(far) <= 0:
                optimize.brentq(at, near, far, xtol=tolerance, maxiter=3 * _STEPS, disp=False)
                return True
            near = far
        return False

    def descend(self, trials: np.ndarray, both_ways: bool = False) -> None:
        """From the best visit. `trials` guesses a step for each direction other than the scale.

        With `both_ways` each trial is also taken backward, which a curved value like drift needs.
        """
        start = here = self.best
        basis, slopes, curvature = self._fit(start, block_diag(trials, -_SHRINK), both_ways)
        aims, longest = self.aims, float(_FACTOR)
        inset = np.full(len(aims.units), NEAR / 3)
        for _ in range(_STEPS if slopes.any() else 0):
            room = -aims.sides(here.point)
            ends = SIGNS * (room - np.minimum(inset, room.sum(0) / 2))
            ends = np.hstack([ends, start.place[-1] - here.place[-1] + SIGNS * _RESCALE])
            gradient = here.point.slopes @ basis
            step, prices = _solve(gradient, curvature, np.vstack([slopes, basis[-1]]), ends)
            gain, self.price = -(gradient + curvature @ step / 2) @ step, abs(prices[:-1]).sum()
            enough = max(NEAR * self.price, 0.02 * abs(start.point.loss - here.point.loss))
            if aims.met(here.point) and gain <= enough:
                break
            step *= longest / max(abs(step).max(), longest)
            new = self.visit(here.place + basis @ step)
            if new is None:
                longest = abs(step).max() / 2
                continue
            # A small miss in a short step may be chance, so it corrects the slopes less.
            missed = self._change(here, new) - slopes @ step
            missed *= 1 - 1 / (1 + 4 * np.maximum(step @ step, missed**2))
            slopes += np.outer(missed, divide(step, step @ step))
            curvature = _bent(curvature, step, (new.point.slopes - here.point.slopes) @ basis)
            # A near miss may be a count that did not tip over, so the next step goes further.
            excess = aims.excess(new.point)
            inset[(excess > 0) & (excess < 2 * NEAR)] *= 2
            nearer = aims.beyond(here.point) - aims.beyond(new.point)
            if new.point.loss - here.point.loss < 2 * abs(prices[:-1]).max() * nearer:
                here, longest = new, max(longest, 2 * abs(step).max())
            else:
                longest = abs(step).max() / 2

    def _change(self, old: Visit, new: Visit) -> np.ndarray:
        return np.nan_to_num(new.point.values - old.point.values) / self.aims.units

    def _fit(self, start: Visit, trials: np.ndarray, both_ways: bool) -> tuple[np.ndarray, ...]:
        """The trial steps as columns, and per step the values' slopes and the loss's curvature."""
        wanted, steps, slopes, bends = trial_sizes(self.aims, start.point), [], [], []
        for trial in trials:
            end = self._try(start, trial, wanted)
            if end is None:
                continue
            steps.append(end.place - start.place)
            back = (self.visit(start.place - steps[-1]) if both_ways else None) or start
            length = 1 if back is start else 2
            slopes.append(self._change(back, end) / length)
            bends.append((end.point.slopes - back.point.slopes) / length)
        if not steps:
            return np.zeros(0), np.zeros(0), np.zeros(0)
        curvature = np.array(bends) @ np.transpose(steps)
        return np.transpose(steps), np.transpose(slopes), _positive(curvature)

    def _try(self, start: Visit, step: np.ndarray, wanted: np.ndarray) -> Visit | None:
        """Resize the step until it changes some value about as much as is wanted, or the loss."""
        end, most_bend = None, self._passes.loss_spread / 10 or np.inf
        for _ in range(_FACTOR):
            found = self.visit(start.place + step)
            size = np.inf
            if found is not None:
                end, bend = found, abs((found.point.slopes - start.point.slopes) @ step)
                size = max(*abs(self._change(start, found)) / wanted, np.sqrt(bend / most_bend))
            if size < _FACTOR and (size > 1 / _FACTOR or step[-1]):
                break
            step = step / np.clip(size, 0.05, 30)
        return end


def trial_sizes(aims: Aims, point: Point) -> np.ndarray:
    """How many units a trial step should change each entry by."""
    return np.maximum(_TRIAL, aims.excess(point) / 2)


def _solve(
    gradient: np.ndarray, curvature: np.ndarray, slopes: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step of least loss whose changes lie between `ends`, and its multipliers."""
    solved = np.linalg.solve(curvature, np.column_stack([gradient, slopes.T]))
    free, responses = -solved[:, 0], solved[:, 1:]
    gram, prices = slopes @ responses, np.zeros(len(slopes))
    # A ridge makes a compromise of limits that cannot all be met. Centring it on the last answer
    # takes its bias out of those that can.
    ridge = 1e-3 * gram.diagonal() + 1e-9 * gram.diagonal().max()
    gram, uncapped = gram + np.diag(ridge), np.full(ends.shape, np.inf)
    for _ in range(3):
        changes = slopes @ free + ridge * prices
        prices, _ = solve_box_qp(gram, changes, ends, uncapped, prices, 0 * prices + 1e-3)
    return free - responses @ prices, prices


def _positive(curvature: np.ndarray) -> np.ndarray:
    """The measured curvature, made symmetric and positive definite."""
    sizes = np.sqrt(abs(curvature.diagonal()))
    sizes = np.outer(*2 * [np.maximum(sizes, 1e-3 * sizes.max() or 1.0)])
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2 / sizes)
    return (vectors * np.maximum(abs(values), 0.01)) @ vectors.T * sizes


def _bent(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The secant update of the curvature (BFGS), from the change in the loss's gradient."""
    expected = curvature @ step
    if change @ step <= 0.1 * expected @ step:
        return curvature
    gained, lost = (np.outer(v, v) / (v @ step) for v in (change, expected))
    return curvature + gained - lost
