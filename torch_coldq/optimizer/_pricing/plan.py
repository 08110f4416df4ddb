"""P_t's dual for sampled constraints, solved before the step whose loss is to carry the prices."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..._core.arrays import spans
from ..._core.indexed import KIND
from ..._core.reading import POLICY
from ...solvers._box_qp import solve_box_qp
from . import bounds
from .easing import Approach, Pace
from .filter import SETTLED
from .metric import Base
from .row import MEAN_RATE, Row
from .sampled import Dual, Entry, Sampled
from .schedule import Turns
from .shared import Shared
from .sketch import Sketch

MARGIN = 0.5  # standard errors, by default
_HORIZON = 6  # steps in which the plan means to bring a value to its limit
# Shares of one whole run away within a few steps, as a softmax favours what it already chose. If
# their rows are refreshed often enough to bear it, they are hurried: they get this shorter horizon,
# and do not count as opposed to each other.
_SHORT_HORIZON = 3
_NOISE = 1.5  # the weight of N beside G
_FRESH, _STALE = 100, 200  # steps for which rows count as fresh, and more that double the response
_EARLY = {True: 200, False: 600}  # the margin starts 3 times as wide if smooth, and otherwise 7
_EARLY_STEPS = 100  # in which that excess halves
_FREE, _DEAR = 3, 0.04  # a free margin is 3 times as wide, and a price of 0.04γ halves that
_BAND = 1 / 8  # of the room between two limits, that each margin may take. Twice that at first
_INSIDE = 1 / 2  # of the way from a measured figure's limit to the nearer end of its range
_NEAR = 3  # standard errors from its aim, within which an entry's rows are refreshed sooner


@dataclass
class Plan:
    """What one step is to do with its sampled constraints. Every rank has the same."""

    tracked: dict[str, Sampled]  # in the order of their names, and with this step's duals
    rows: list[Row]  # all of theirs
    shared: Shared
    sketch: Sketch
    base: Base
    placed: bool  # `shared` knows where the weights are

    gram: np.ndarray = field(init=False)  # G, for the entries
    spent: list[bool] = field(default_factory=list)  # the entries whose λ could be no larger
    # For each row:
    charged: list[float] = field(default_factory=list)  # its price in this step
    near: list[bool] = field(default_factory=list)  # it is behind an entry at or near a limit
    lags: list[float] = field(default_factory=list)  # standard errors by which that is off its aim
    # By name:
    prices: dict[str, np.ndarray] = field(default_factory=dict)  # for each unit of a row's weight
    wanted: dict[str, list[int]] = field(default_factory=dict)  # the rows to differentiate
    turns: Turns = Turns()

    @property
    def idle(self) -> bool:
        """The loss's backward pass is spent on a row, so the weights stay where they are."""
        return self.turns.spent_on is not None

    @property
    def allowance(self) -> float:
        """The steps that this one's term stands for, or 1 if no occasional constraint has a price.

        A constraint that is given every k steps has a term k times as long. Clipped to the length
        of one step's gradient, it could push only 1/k as hard as the loss, whatever its price.
        """
        pairs = zip(self.rows, self.charged, strict=True)
        return max([r.interval for r, c in pairs if c and r.occasional and not r.absence] or [1])

    @property
    def entry_spans(self) -> dict[str, slice]:
        """Where each constraint's entries lie among them all."""
        return spans((name, len(one.duals)) for name, one in self.tracked.items())

    def factor(self, cut: float) -> float:
        """On the step's gradient. Adam's step is bounded anyway, so it gets back what was cut."""
        if self.base.proportional:
            return self.shared.guard.factor
        return min(cut, self.allowance) if cut > 1 else 1

    def solve(self, margin: float, settings: dict[str, Any], wait: int, pace: Pace) -> None:
        """The multipliers, each within its queue, that bring the values within their limits."""
        entries, slopes = _entries(self.tracked)
        hurried = [name for name, one in self.tracked.items() if one.shares and wait <= _HORIZON]
        horizon = _SHORT_HORIZON if hurried else _HORIZON
        unpriced, response, force, energies = self._forecast(slopes, wait, horizon)
        own, sizes = response.diagonal().tolist(), force.diagonal().tolist()
        if any(dual.easing for one in self.tracked.values() for dual in one.duals):
            self._ease(entries, self._approaches(entries, slopes), pace)
        duals, slacks, boxes = self._room(entries, own, sizes, energies, margin, settings)
        # An entry that cannot be priced has λ = 0, and the others' rows may be parallel.
        response.flat[:: len(own) + 1] = [
            size * (1 + 1e-8) if box else 1.0 for size, box in zip(own, boxes, strict=True)
        ]
        limits, queues = np.array(slacks).T, np.array([box or (0.0, 0.0) for box in boxes]).T
        guess = np.array([dual.multiplier for dual in duals])
        wanted, _ = solve_box_qp(response, unpriced, limits, queues, guess, 1e-12 * abs(unpriced))
        found = wanted
        if len(entries) > 1 and min(energies) > 0 and not bounds.chosen(settings)[1]:
            roots, related = np.sqrt(energies), self._related(slopes, hurried)
            means, opposed = self._centre(entries, duals, related, wanted, limits, queues)
            found = bounds.trusted(wanted, means, opposed, force / roots / roots[:, None])
        columns = entries, duals, slacks, boxes, found.tolist(), wanted.tolist()
        for entry, dual, slack, box, multiplier, push in zip(*columns, strict=True):
            self._set(entry, dual, slack, box or (0.0, 0.0), multiplier, push)
        if slopes is not None:
            used = slopes != 0
            self.charged, self.near = (self.charged @ slopes).tolist(), (self.near @ used).tolist()
            self.lags = (np.array(self.lags)[:, None] * used).max(0).tolist()

    def _forecast(
        self, slopes: np.ndarray | None, wait: int, horizon: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[float]]:
        """Over the horizon, the entries change by unpriced − response @ λ. Also G + N, and E.

        With momentum β, a value that moves at velocity u changes over the next h steps by

            A u + B (a − G λ) + h · drift,   A = β (1 − βʰ) / (1 − β),   B = h − A

        where a is the velocity that the loss alone would give it. The rows' sampling noise N is
        added to G, which draws λ toward its running mean where J̄ is least to be trusted. Rows that
        wait long for their turn, as those of a large vector do, are doubted in the same way.
        """
        rows, beta, gram, energies = (
            self.rows,
            self.base.beta,
            self.shared.gram,
            self.shared.energies,
        )
        carried = beta * (1 - beta**horizon) / (1 - beta)
        pushed = horizon - carried
        noise = np.array([row.gradient.noise / (row.usual or 1) for row in rows])
        force, doubt, start = _plus_diagonal(gram, noise), _NOISE * noise, 0
        for count in self.shared.counts.values() if wait > _FRESH else ():
            span = slice(start, start := start + count)
            if count > 1:
                doubt[span] += (wait - _FRESH) / _STALE * force.diagonal()[span].mean()
        response = pushed * self.base.rate * _plus_diagonal(gram, doubt)
        for name, span in spans(self.shared.counts.items()).items():
            if (spec := self.tracked[name].spec) and spec.kind == POLICY:
                for n in range(span.start, span.stop):
                    floor = bounds.floor(energies[n], force[n, n], 1)
                    scale = bounds.believed(response[n, n], rows[n].estimate, floor) ** 0.5
                    response[n] *= scale
                    response[:, n] *= scale
        unpriced = response.dot([row.mean_price for row in rows]) + [
            carried * row.velocity / _patience(row.interval)
            + pushed * row.mean_velocity
            + horizon * row.estimate.trust * row.estimate.drift
            for row in rows
        ]
        if slopes is not None:
            energies, unpriced = (energies * (slopes != 0)).max(1), slopes @ unpriced
            force, response, gram = (slopes @ m @ slopes.T for m in (force, response, gram))
        self.gram = gram
        return unpriced, response, force, energies.tolist()

    def _approaches(self, entries: list[Entry], slopes: np.ndarray | None) -> list[Approach]:
        """How each entry stands to its aims."""
        gradients, velocities = self.shared.means, np.array([row.velocity for row in self.rows])
        if slopes is not None:
            gradients, velocities = slopes @ gradients, slopes @ velocities
        speeds = abs(gradients) @ (self.sketch.counts * self.base.shares)
        aims = np.hstack([one.aims() for one in self.tracked.values()]).T.tolist()
        columns = zip(entries, aims, velocities.tolist(), speeds.tolist(), strict=True)
        return [
            Approach(
                excess=max(lower - entry.value, entry.value - upper),
                error=entry.error,
                closing=entry.slope * (velocity if entry.value < lower else -velocity),
                full_step=entry.slope * speed * self.base.rate,
            )
            for entry, (lower, upper), velocity, speed in columns
        ]

    def _ease(self, entries: list[Entry], approaches: list[Approach], pace: Pace) -> None:
        """Advance the entries that are being eased in.

        Under SGD that is done only on request, since there the queue's warm-up does the same job.
        """
        if self.base.proportional and pace.ease is None:
            pace = Pace(ease=0)
        for name, span in self.entry_spans.items():
            one = self.tracked[name]
            one.duals = [
                replace(dual, easing=one.eased(dual, entry, approach, self.base.rate, pace))
                for dual, entry, approach in zip(
                    one.duals, entries[span], approaches[span], strict=True
                )
            ]

    def _room(
        self,
        entries: list[Entry],
        responses: list[float],
        sizes: list[float],
        energies: list[float],
        margin: float,
        settings: dict[str, Any],
    ) -> tuple[list[Dual], list[tuple[float, float]], list[tuple[float, float] | None]]:
        """Advance the queues, and set each entry's aim.

        Returns:
            For each entry: its dual, with the last step's λ; how far its value may fall and rise;
            and how far λ may go below 0 and above it, if it can be priced at all.
        """
        (eta, gamma), proportional = bounds.chosen(settings), self.base.proportional
        duals: list[Dual] = []
        slacks, boxes = [], []
        for one in self.tracked.values():
            assert (spec := one.spec) is not None
            calibration, start = one.calibration, len(duals)
            frozen = one.stalled or bool(calibration and calibration.overfits)
            for last, (lower, upper) in zip(one.duals, one.aims().T.tolist(), strict=True):
                entry, n = entries[len(duals)], len(duals)
                floor = bounds.floor(energies[n], sizes[n], bounds.warmth(entry, proportional))
                floor *= self.shared.guard.caution
                eased = last.easing if last.easing and last.easing.distance else None
                if eased:
                    lower, upper = lower - eased.allowance, upper + eased.allowance
                sides = [0.0, 0.0]
                for side, old, excess in (
                    (0, last.lower, lower - entry.value),
                    (1, last.upper, entry.value - upper),
                ):
                    if excess > -math.inf and gamma:  # equation (8)
                        sides[side] = max((1 - eta) * old + max(excess, 0) * (old > 0), gamma)
                    elif excess > -math.inf and eased:
                        sides[side] = floor * eased.force
                    elif excess > -math.inf:
                        sides[side] = bounds.queue(last, old, excess, eta, floor, frozen)
                dual = Dual(
                    multiplier=last.multiplier,
                    lower=sides[0],
                    upper=sides[1],
                    floor=floor,
                    mean=last.mean,
                    opposed=last.opposed,
                    easing=last.easing,
                )
                errors = 0 if calibration else _errors(margin, entry, dual, spec.smooth)
                usable = entry.live and entry.sketched and entry.defined and responses[n] > 1e-200
                duals.append(dual)
                slacks.append(_slack(entry, lower, upper, errors, spec.smooth))
                boxes.append((dual.lower, dual.upper) if usable and spec.kind != KIND else None)
            one.duals = duals[start:]
        return duals, slacks, boxes

    def _related(self, slopes: np.ndarray | None, hurried: list[str]) -> np.ndarray:
        """The pairs of entries that share a row, or are hurried shares of one whole."""
        related = np.eye(len(self.gram), dtype=bool) if slopes is None else slopes @ slopes.T != 0
        for name in hurried:
            span = self.entry_spans[name]
            related[span, span] = True
        return related

    def _centre(
        self,
        entries: list[Entry],
        duals: list[Dual],
        related: np.ndarray,
        wanted: np.ndarray,
        slacks: np.ndarray,
        queues: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean λ that the plan corrects, and how opposed each entry is.

        An entry lets go of its mean at once if it is well inside its limits, or that limit is gone.
        """
        (below, above), (fall, rise) = queues > 0, slacks
        means, opposed = np.array([(dual.mean, dual.opposed) for dual in duals]).T
        sides = np.where(wanted, np.sign(wanted), 1.0 * above - below)
        opposed = bounds.opposition(self.gram, related, sides, opposed)
        for dual, cosine in zip(duals, opposed.tolist(), strict=True):
            dual.opposed = cosine
        near = np.minimum(-fall, rise) < [_NEAR * e.error * _reach(e) for e in entries]
        return means * (np.where(means > 0, above, below) & (near | (wanted != 0))), opposed

    def _set(
        self,
        entry: Entry,
        dual: Dual,
        slack: tuple[float, float],
        box: tuple[float, float],
        multiplier: float,
        wanted: float,
    ) -> None:
        """Give one entry its λ, and note what the schedule and the running means need."""
        (fall, rise), (below, above) = slack, box
        most = above if wanted > 0 else below if wanted else max(box)
        full = abs(wanted) >= bounds.FULL * most and (not dual.easing or dual.easing.is_straining)
        self.spent.append(full and bounds.warmth(entry, self.base.proportional) == 1)
        self.near.append(multiplier != 0 or min(-fall, rise) < _NEAR * entry.error)
        miss = abs(rise if multiplier > 0 else fall) if multiplier else max(fall, -rise, 0)
        self.lags.append(miss / (entry.error + 1e-100))
        if entry.live and not entry.sketched:  # the price holds while its rows are sketched afresh
            multiplier = min(max(dual.multiplier, -dual.lower), dual.upper)
        dual.multiplier = multiplier
        dual.mean += MEAN_RATE * (dual.multiplier - dual.mean)
        self.charged.append(dual.multiplier)


def _entries(tracked: dict[str, Sampled]) -> tuple[list[Entry], np.ndarray | None]:
    """All the entries, and M = ∂entries/∂rows unless each entry is a row."""
    parts = [one.entries() for one in tracked.values()]
    if len(parts) == 1:
        return parts[0]
    entries = [entry for own, _ in parts for entry in own]
    if all(slopes is None for _, slopes in parts):
        return entries, None
    return entries, block_diag(*(np.eye(len(own)) if m is None else m for own, m in parts))


def _plus_diagonal(matrix: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    matrix = matrix.copy()
    matrix.reshape(-1)[:: len(diagonal) + 1] += diagonal
    return matrix


def _errors(margin: float, entry: Entry, dual: Dual, smooth: bool) -> float:
    """How many standard errors inside its limits to aim.

    The margin starts wide, while the errors themselves are least known, and more so for a measured
    figure, whose slope is unknown too. It costs λ · its width in loss, so the default is wider
    where λ is low. Where λ is high it narrows to the filter's trust, since an error that comes
    from doubtful checks is overstated. What the user asks for beyond the default is always kept.
    Between opposed limits it is never widened, since that would set them in conflict.
    """
    if dual.is_opposed:
        return margin
    if entry.observations > SETTLED:
        factor = max(_FREE / (1 + abs(dual.mean) / (_DEAR * dual.floor)), entry.trust)
        margin += min(margin, MARGIN) * (factor - 1)
    return margin * (1 + _EARLY[smooth] / (_EARLY_STEPS + entry.steps))


def _slack(
    entry: Entry, lower: float, upper: float, errors: float, smooth: bool
) -> tuple[float, float]:
    """How far the smooth value may fall and rise over the horizon, to end `errors` inside."""
    most = (upper - lower) * (_BAND if entry.observations > SETTLED else 2 * _BAND)
    if most == math.inf and not smooth:  # a rare group's rate must not be aimed below 0
        limit = upper if upper < math.inf else lower
        most = _INSIDE * max(min(entry.most - limit, limit - entry.least), 0)
    inset, reach = min(errors * entry.error, most), _reach(entry)
    return (lower + inset - entry.value) * reach, (upper - inset - entry.value) * reach


def _reach(entry: Entry) -> float:
    """The smooth value's change in one horizon, for each unit by which the figure is to change."""
    return 1 / entry.slope / _patience(entry.interval)


def _patience(interval: float) -> float:
    """Horizons for making up a difference: one that is given now and then takes two intervals."""
    return 2 * interval / _HORIZON if 2 * interval > _HORIZON else 1
