"""The search for the least held-out loss within the aims, in a subspace of the weights.

It is sequential quadratic programming in a trust region. A hard rate has no derivative, so trial
steps first measure how the values and the loss respond. Each later step solves the paper's P_t for
that Jacobian and Hessian, and then corrects them by Broyden's rule and by BFGS.
"""

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from .._core.arrays import SIGNS, divide, to_device
from .._torch.modes import full_precision
from .._torch.weights import copy_weights, write_weights
from ..solvers._box_qp import solve_box_qp
from ._aims import Aims, Point
from ._passes import Passes, gradient_of

TOLERANCE = 0.3  # A value within this many units of its aim is near enough.
_STEPS = 12  # A descent takes at most this many steps after its trials.
_RADIUS = 4.0  # The trust region starts at this many trial steps in each direction.
_TRIAL_UNITS = 3  # A trial step should change some value by at least this many units.
_TRIAL_FACTOR = 4  # A trial step may be too long or too short by this factor.
_TRIAL_ATTEMPTS = 4  # A trial step is tried at up to this many lengths.
_TRIAL_LOG_SCALE = -0.2  # The trial step for the scale changes its logarithm by this much.
_MOST_LOG_SCALE = 0.7  # A descent changes it by at most this, since tiny weights predict nothing.


class Subspace:
    """The weights eˢ (x + Σ aᵢ dᵢ), around the present ones x. A *position* is the aᵢ, and then s.

    Scaling the weights changes few predictions, so in this form s and the aᵢ hardly interact.

    Args:
        directions: For each parameter, a matrix on its device, with its part of each dᵢ as a row.
        scaled: Whether eˢ applies to each parameter.
    """

    def __init__(self, params: list[Tensor], directions: list[Tensor], scaled: list[bool]) -> None:
        self.size = len(directions[0]) + 1
        self._params = params
        self._directions = directions
        self._scaled = scaled
        self._origin = copy_weights(params)
        self._scale = 1.0

    def move(self, position: np.ndarray) -> None:
        """Write the weights at this position into the model."""
        self._scale = float(np.exp(position[-1]))
        for n, (origin, rows) in enumerate(zip(self._origin, self._directions, strict=True)):
            with full_precision(rows.device):
                weights = origin + (to_device(position[:-1], rows) @ rows).view_as(origin)
            scaled = weights * self._scale if self._scaled[n] else weights
            write_weights([self._params[n]], [scaled])

    def gradient(self, value: Tensor) -> Tensor:
        """The value's gradient by the position, at the present one."""
        total = self._directions[0].new_zeros(self.size)
        for n, gradient in enumerate(gradient_of(value, self._params)):
            if gradient is None:
                continue
            rows = self._directions[n]
            weights = self._params[n].detach().flatten()
            with full_precision(rows.device):
                part = torch.cat([rows @ gradient, (weights * gradient).sum()[None]]).to(total)
            part[:-1] *= self._scale if self._scaled[n] else 1
            part[-1] *= self._scaled[n]
            total += part
        return total


class Search:
    """A search in one subspace. Its result is always a point that it has really measured.

    Attributes:
        points: All that it has measured, in order. The first is where it began.
        price: The loss that one more unit of room for every entry would save.
    """

    def __init__(self, passes: Passes, aims: Aims, subspace: Subspace) -> None:
        self.aims = aims
        self.points: list[Point] = []
        self.price = 0.0
        self._passes = passes
        self._subspace = subspace
        if self.measure(np.zeros(subspace.size)) is None:
            raise ValueError("the loss's gradient on the held-out data is not finite")

    @property
    def best(self) -> Point:
        """The point with the least loss within the aims, or else the one nearest to them."""
        return min(self.points, key=lambda point: (self.aims.violation(point), point.loss))

    def move_to_best(self) -> Point:
        best = self.best
        self._subspace.move(best.position)
        return best

    def measure(self, position: np.ndarray) -> Point | None:
        """The point at this position, or None if a figure is not finite there."""
        for point in self.points:
            if np.array_equal(point.position, position):
                return point
        self._subspace.move(position)
        new = self._passes.measure(position, self._subspace.gradient)
        if new is not None:
            self.points.append(new)
        return new

    def descend(self, trials: np.ndarray, central: bool = False) -> None:
        """Search onward from the best point.

        Args:
            trials: As rows, a guess at a trial step for each direction other than the scale.
            central: Take each trial backward too, for central differences. A curved value such as
                drift needs that.
        """
        aims = self.aims
        start = here = self.best
        # From here on, a step is counted in trial steps, which are the columns of the basis.
        basis, jacobian, hessian = self._fit(start, block_diag(trials, _TRIAL_LOG_SCALE), central)
        if not jacobian.any():
            return
        radius = _RADIUS
        inset = np.full(len(aims.units), TOLERANCE / 3)  # A step heads this far inside the aims.
        for _ in range(_STEPS):
            # Bound the change in each value, and in the scale, which is the last row.
            slack = -aims.excess_by_side(here)
            value_bounds = SIGNS * (slack - np.minimum(inset, slack.sum(0) / 2))
            scale_bounds = start.position[-1] - here.position[-1] + SIGNS * _MOST_LOG_SCALE
            bounds = np.hstack([value_bounds, scale_bounds])
            gradient = here.gradient @ basis
            step, multipliers = _solve(gradient, hessian, np.vstack([jacobian, basis[-1]]), bounds)
            prices = abs(multipliers[:-1])
            self.price = prices.sum()

            expected_gain = -(gradient + hessian @ step / 2) @ step
            negligible = max(TOLERANCE * self.price, 0.02 * abs(start.loss - here.loss))
            if not step.any() or (aims.met(here) and expected_gain <= negligible):
                return
            step *= radius / max(abs(step).max(), radius)
            new = self.measure(here.position + basis @ step)
            if new is None:
                radius = abs(step).max() / 2
                continue

            jacobian += _broyden_correction(step, self._change(here, new) - jacobian @ step)
            hessian = _bfgs_update(hessian, step, (new.gradient - here.gradient) @ basis)
            # A near miss may be a count that did not tip over, so the next step goes further.
            excess = aims.excess(new)
            inset[(excess > 0) & (excess < 2 * TOLERANCE)] *= 2

            # The step is accepted if it lowers the loss plus an exact penalty on the violation.
            progress = aims.violation(here) - aims.violation(new)
            if new.loss - here.loss < 2 * prices.max() * progress:
                here = new
                radius = max(radius, 2 * abs(step).max())
            else:
                radius = abs(step).max() / 2

    def _change(self, old: Point, new: Point) -> np.ndarray:
        """How many units each value has changed by."""
        return np.nan_to_num(new.values - old.values) / self.aims.units

    def _fit(self, start: Point, trials: np.ndarray, central: bool) -> tuple[np.ndarray, ...]:
        """The trial steps as columns, and in that basis the Jacobian and the loss's Hessian."""
        wanted = trial_changes(self.aims, start)
        steps, value_changes, gradient_changes = [], [], []
        for trial in trials:
            ahead = self._take_trial(start, trial, wanted)
            if ahead is None:
                continue
            step = ahead.position - start.position
            behind = (self.measure(start.position - step) if central else None) or start
            length = 1 if behind is start else 2
            steps.append(step)
            value_changes.append(self._change(behind, ahead) / length)
            gradient_changes.append((ahead.gradient - behind.gradient) / length)
        if not steps:
            return np.zeros(0), np.zeros(0), np.zeros(0)
        hessian = np.array(gradient_changes) @ np.transpose(steps)
        return np.transpose(steps), np.transpose(value_changes), _positive_definite(hessian)

    def _take_trial(self, start: Point, step: np.ndarray, wanted: np.ndarray) -> Point | None:
        """Resize the step until it changes some value about as much as is wanted.

        It is also long enough once the loss curves noticeably along it. The step for the scale is
        never lengthened. Returns where it ends, or None if no length gave finite figures.
        """
        noticeable = self._passes.loss_deviation / 10 or np.inf
        end = None
        for _ in range(_TRIAL_ATTEMPTS):
            point = self.measure(start.position + step)
            size = np.inf
            if point is not None:
                end = point
                curvature = abs((end.gradient - start.gradient) @ step)
                size = max(*abs(self._change(start, end)) / wanted, np.sqrt(curvature / noticeable))
            if size < _TRIAL_FACTOR and (size > 1 / _TRIAL_FACTOR or step[-1]):
                break
            step = step / np.clip(size, 0.05, 30)
        return end


def trial_changes(aims: Aims, point: Point) -> np.ndarray:
    """How many units a trial step should change each entry by."""
    return np.maximum(_TRIAL_UNITS, aims.excess(point) / 2)


def _solve(
    gradient: np.ndarray, hessian: np.ndarray, jacobian: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step of least loss for which `jacobian @ step` is within bounds, and its multipliers."""
    solved = np.linalg.solve(hessian, np.column_stack([gradient, jacobian.T]))
    newton_step, responses = -solved[:, 0], solved[:, 1:]
    gram = jacobian @ responses
    # A ridge makes a compromise of limits that cannot all be met. Centring it on the last answer
    # takes its bias out of those that can.
    ridge = 1e-3 * gram.diagonal() + 1e-9 * gram.diagonal().max()
    gram = gram + np.diag(ridge)
    caps = np.full(bounds.shape, np.inf)
    tolerances = np.full(len(jacobian), 1e-3)
    multipliers = np.zeros(len(jacobian))
    for _ in range(3):
        changes = jacobian @ newton_step + ridge * multipliers
        multipliers, _ = solve_box_qp(gram, changes, bounds, caps, multipliers, tolerances)
    return newton_step - responses @ multipliers, multipliers


def _positive_definite(hessian: np.ndarray) -> np.ndarray:
    """The measured Hessian, made symmetric and positive definite."""
    roots = np.sqrt(abs(hessian.diagonal()))
    roots = np.maximum(roots, 1e-3 * roots.max() or 1.0)
    scaling = np.outer(roots, roots)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 / scaling)
    return (vectors * np.maximum(abs(values), 0.01)) @ vectors.T * scaling


def _broyden_correction(step: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """What to add to a Jacobian whose prediction for this step fell short by `residual`."""
    # A small residual in a short step may be chance, so it corrects the Jacobian less.
    damping = 1 - 1 / (1 + 4 * np.maximum(step @ step, residual**2))
    return np.outer(residual * damping, divide(step, step @ step))


def _bfgs_update(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The Hessian after a step that changed the loss's gradient by `change`."""
    expected = hessian @ step
    if change @ step <= 0.1 * expected @ step:
        return hessian
    added, removed = (np.outer(v, v) / (v @ step) for v in (change, expected))
    return hessian + added - removed
