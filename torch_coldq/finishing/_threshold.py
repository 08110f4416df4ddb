"""Meeting limits on rates by the output layer's bias and scale alone, which keeps the ranking."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, orth

from .._core.arrays import divide
from ._aims import Aims
from ._head import Head, find_head
from ._passes import Passes
from ._point import Point
from ._search import NEAR, Search, Visit, trial_sizes

_SHIFTS = 16  # The bias's step may grow this many times, since scores may be far from 0.
_RESCALINGS = 4  # The same holds for the step in log(scale), which starts at ½.


class Threshold(NamedTuple):
    search: Search
    head: Head
    shifts: np.ndarray  # Each row is a direction in which the bias may move.


def move_threshold(passes: Passes, aims: Aims, start: Point) -> Threshold | None:
    """Search for a threshold. Returns None if a limit of another kind is in the way.

    A threshold suits hard figures that each score moves the same way. It does not suit a gap,
    which it closes only by giving everyone the same answer.
    """
    specs = [own.spec for own in start.evidence]
    hard = [not (own.spec.smooth or own.compares_groups) for own in start.evidence]
    suited = np.repeat(hard, [spec.size for spec in specs])
    side, worst = np.unravel_index(aims.sides(start).argmax(), aims.limits.shape)
    pressing = (aims.excess(start) > 0) | (np.arange(len(suited)) == worst)
    by_row = block_diag(*(own.spec.slopes(own.means) for own in start.evidence))
    head = find_head(passes, int(abs(by_row[worst]).argmax())) if suited[pressing].all() else None
    if head is None:
        return None
    suited &= ~by_row[:, ~head.one_way].any(1)
    # Saturated scores give a rate no gradient. The loss's gradient then points back toward them.
    rows, downhill = head.gradients[:-1][by_row[suited].any(0)], -head.gradients[-1]
    rows = rows if rows.any() else downhill[None]
    if not (suited[pressing].all() and rows.any()):
        return None

    shifts = orth(divide(rows, abs(rows).max(1, keepdims=True)).T, rcond=1e-2).T
    search, slopes = (
        Search(passes, aims, head.span(shifts)),
        by_row @ head.gradients[:-1] @ shifts.T,
    )
    # The step heads for the worst entry's aim, from inside it or from outside.
    step = slopes[worst] * (1 if bool(side) == aims.met(start) else -1)
    step = step if step.any() else shifts @ downhill
    _shift_to_the_aim(search, np.append(divide(step, abs(step).max()), 0))

    # Saturated scores have no error to speak of, so the units are taken afresh.
    search.aims = aims = aims.at(search.visits[-1].point)
    edge = min(search.visits, key=lambda v: (aims.beyond(v.point), -aims.excess(v.point).max()))
    if suited[aims.excess(edge.point) > 0].all():
        if aims.met(edge.point):
            _rescale(search, edge)
        # There is no more to do if the loss would fall only by going on past the aim.
        best, beyond = search.best, step if aims.met(start) else -step
        binds = (best.place[:-1] == edge.place[:-1]).all() and best.point.slopes[:-1] @ beyond < 0
        if len(shifts) > 1 or not (binds and aims.met(best.point)):
            changes = (trial_sizes(aims, best.point) * aims.units)[:, None]
            search.descend(np.diag(1 / np.maximum(abs(slopes / changes).max(0), 1)))
    return Threshold(search, head, shifts)


def _rescale(search: Search, start: Visit) -> None:
    """Scale the scores to the least loss, which leaves every decision as it is."""
    slope, known = start.point.slopes[-1], len(search.visits)
    step = np.append(0 * start.place[:-1], -np.sign(slope) / 2)
    if not search.find_zero(start, step, lambda p: p.slopes[-1] or slope, _RESCALINGS, 0.3):
        # The loss falls all the way to a blank model's, where rounding would tie the scores.
        del search.visits[known + 2 :]


def _shift_to_the_aim(search: Search, step: np.ndarray) -> None:
    """Until the broken aims are just met, or if there are none, until one is about to break."""
    start = search.visits[0]
    broken = search.aims.sides(start.point) > 0
    watched = broken if broken.any() else ~broken

    def miss(point: Point) -> float:
        """It is 0 anywhere just inside the aims."""
        excess = search.aims.at(point).sides(point)[watched].max()
        return 0.0 if -NEAR <= excess <= 0 else max(excess + NEAR / 2, -1e6)

    if not miss(start.point) or search.find_zero(start, step, miss, _SHIFTS):
        return
    if not broken.any() or search.find_zero(start, -step, miss, _SHIFTS):
        return
    # A precision or an F-score is low at both ends, so the steps may have leapt over its peak.
    # Halve the stretch of the line in which the rates change most, until the peak turns up.
    for _ in range(2 * _SHIFTS):
        line = sorted(search.visits, key=lambda visit: visit.place @ step)
        means = [np.hstack([own.means for own in visit.point.evidence]) for visit in line]
        widest = int(abs(np.diff(means, axis=0)).sum(1).argmax())
        middle = search.visit((line[widest].place + line[widest + 1].place) / 2)
        if middle is None:
            return
        if miss(middle.point) <= 0:
            flagging = line[widest + int(means[widest + 1].sum() > means[widest].sum())]
            search.find_zero(middle, flagging.place - middle.place, miss)
            return
