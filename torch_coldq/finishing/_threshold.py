"""Meeting limits on rates by the output layer's bias and scale alone, which keeps the ranking."""

from collections.abc import Callable

import numpy as np
from scipy import optimize
from scipy.linalg import block_diag, orth

from .._core.arrays import divide
from ._aims import Aims, Point
from ._output_layer import OutputLayer, find_output_layer
from ._passes import Passes
from ._search import TOLERANCE, Search, trial_changes

_GROWTH = 4.0  # A step grows by this factor until it brackets a root.
_BIAS_LENGTHS = 16  # The bias's step is tried at this many lengths, since scores may be far from 0.
_SCALE_LENGTHS = 4  # The step in the scale's logarithm starts at ½, and is tried at this many.
_ROOT_ITERATIONS = 36  # Brent's method takes at most this many steps.
_PEAK_BISECTIONS = 32  # The search for the peak of a precision takes at most this many.


def search_threshold(passes: Passes, aims: Aims, start: Point) -> "ThresholdSearch | None":
    """Run the search for a threshold. Returns None if a limit of another kind is in the way.

    A threshold suits hard figures that each score moves the same way. It does not suit a gap,
    which it closes only by giving everyone the same answer.
    """
    suited = np.repeat(
        [not (own.spec.smooth or own.compares_groups) for own in start.evidence],
        [own.spec.size for own in start.evidence],
    )
    is_upper, worst = np.unravel_index(aims.excess_by_side(start).argmax(), aims.limits.shape)
    in_the_way = aims.excess(start) > 0
    in_the_way[worst] = True
    if not suited[in_the_way].all():
        return None
    entries_by_rows = block_diag(*(own.spec.slopes(own.means) for own in start.evidence))
    layer = find_output_layer(passes, int(abs(entries_by_rows[worst]).argmax()))
    if layer is None:
        return None
    suited &= ~entries_by_rows[:, ~layer.monotonic].any(1)

    # The bias may move in the span of the suited rows' gradients. Saturated scores give a rate no
    # gradient, and the loss's gradient then points back toward them.
    downhill = -layer.loss_gradient
    gradients = layer.row_gradients[entries_by_rows[suited].any(0)]
    if not gradients.any():
        gradients = downhill[None]
    if not (suited[in_the_way].all() and gradients.any()):
        return None
    shifts = orth(divide(gradients, abs(gradients).max(1, keepdims=True)).T, rcond=1e-2).T
    jacobian = entries_by_rows @ layer.row_gradients @ shifts.T

    # The first step heads for the worst entry's aim, from inside it or from outside.
    step = jacobian[worst] * (1 if bool(is_upper) == aims.met(start) else -1)
    if not step.any():
        step = shifts @ downhill
    search = ThresholdSearch(passes, aims, layer, shifts)
    search.shift_to_the_aim(np.append(divide(step, abs(step).max()), 0))

    # Saturated scores have no error to speak of, so the units are taken afresh.
    search.aims = aims = aims.in_units_of(search.points[-1])
    edge = min(search.points, key=lambda point: (aims.violation(point), -aims.excess(point).max()))
    if not suited[aims.excess(edge) > 0].all():
        return search
    if aims.met(edge):
        search.rescale(edge)

    # One threshold is at its best if the loss would fall only by going on past the aim.
    best = search.best
    outward = step if aims.met(start) else -step
    binds = (best.position[:-1] == edge.position[:-1]).all() and best.gradient[:-1] @ outward < 0
    if len(shifts) > 1 or not (binds and aims.met(best)):
        changes = (trial_changes(aims, best) * aims.units)[:, None]
        search.descend(np.diag(1 / np.maximum(abs(jacobian / changes).max(0), 1)))
    return search


class ThresholdSearch(Search):
    """A search through the output layer's bias and scale, with line searches for each.

    Attributes:
        shifts: As rows, the directions in which the bias may move.
    """

    def __init__(self, passes: Passes, aims: Aims, layer: OutputLayer, shifts: np.ndarray) -> None:
        super().__init__(passes, aims, layer.subspace(shifts))
        self.layer = layer
        self.shifts = shifts

    def ranking(self) -> np.ndarray:
        """How the model ranks the held-out samples at its present weights, for `auc_lost`."""
        return self.layer.ranking(self.shifts[0])

    def shift_to_the_aim(self, step: np.ndarray) -> None:
        """Shift until the broken aims are just met, or if none is broken, until one nearly is."""
        start = self.points[0]
        broken = self.aims.excess_by_side(start) > 0
        watched = broken if broken.any() else ~broken

        def miss(point: Point) -> float:
            """Positive beyond the aims, 0 anywhere just inside them, and negative further in."""
            excess = self.aims.in_units_of(point).excess_by_side(point)[watched].max()
            return 0.0 if -TOLERANCE <= excess <= 0 else max(excess + TOLERANCE / 2, -1e6)

        if not miss(start) or self._find_root(miss, start, step, _BIAS_LENGTHS):
            return
        if not broken.any() or self._find_root(miss, start, -step, _BIAS_LENGTHS):
            return
        # A precision or an F-score is low at both ends, so the steps may have leapt over its peak.
        # Halve the stretch of the line in which the rates change most, until the peak turns up.
        for _ in range(_PEAK_BISECTIONS):
            line = sorted(self.points, key=lambda point: point.position @ step)
            rates = [np.hstack([own.means for own in point.evidence]) for point in line]
            n = int(abs(np.diff(rates, axis=0)).sum(1).argmax())
            middle = self.measure((line[n].position + line[n + 1].position) / 2)
            if middle is None:
                return
            if miss(middle) <= 0:
                # The aim is met here. Find its edge, on the side where more samples are flagged.
                flags_more = line[n + 1] if rates[n + 1].sum() > rates[n].sum() else line[n]
                self._find_root(miss, middle, flags_more.position - middle.position)
                return

    def rescale(self, start: Point) -> None:
        """Scale the scores to the least loss, which leaves every decision as it is."""

        def slope(point: Point) -> float:
            """The loss's slope by the scale. One that has underflowed to 0 is not a root."""
            return point.gradient[-1] or start.gradient[-1]

        count = len(self.points)
        step = np.append(0 * start.position[:-1], -np.sign(slope(start)) / 2)
        if not self._find_root(slope, start, step, _SCALE_LENGTHS, tolerance=0.3):
            # The loss falls all the way to a blank model's, where rounding would tie the scores.
            # So only the two shortest steps are kept.
            del self.points[count + 2 :]

    def _find_root(
        self,
        function: Callable[[Point], float],
        start: Point,
        step: np.ndarray,
        lengths: int = 1,
        tolerance: float = 1e-7,
    ) -> bool:
        """Measure points along `step` up to a root of `function`, and return whether it has one.

        Args:
            lengths: How many growing multiples of the step are tried, to bracket the root.
            tolerance: How closely the root is found, as a share of the step.
        """
        first = function(start)

        def at(length: float) -> float:
            point = self.measure(start.position + length * step)
            return -first if point is None else function(point)

        near = 0.0
        for far in _GROWTH ** np.arange(lengths):
            if first * at(far) <= 0:
                optimize.brentq(at, near, far, xtol=tolerance, maxiter=_ROOT_ITERATIONS, disp=False)
                return True
            near = far
        return False
