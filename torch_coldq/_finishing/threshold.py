"""Meeting limits on rates by the output layer's bias and scale alone, which keeps the ranking."""

import numpy as np
from scipy.linalg import block_diag, orth

from .._arrays import divide, to_device
from .._predictions.batch import precise
from .aims import Aims
from .head import Head, find_head
from .passes import Passes
from .point import Point
from .search import Search, miss, trial_sizes
from .span import Span

_SHIFTS = 12  # The bias's step may grow this many times, since scores may be far from 0.
_RESCALINGS = 3  # The same holds for the step in log(scale), which starts at ½.


def move_threshold(passes: Passes, aims: Aims, start: Point) -> tuple[Search, Head] | None:
    """Search for a threshold. Returns None if the limits in the way are of another kind.

    A threshold suits hard figures that each score moves the same way. It does not suit a gap:
    it closes that only by giving everyone the same answer.
    """
    specs = [own.spec for own in start.evidence]
    findings = start.evaluation.values()
    hard = [not (s.smooth or f._compares_groups) for s, f in zip(specs, findings, strict=True)]
    suited = np.repeat(hard, [spec.size for spec in specs])
    worst = int(aims.excess(start).argmax())
    pressing = (aims.excess(start) > 0) | (np.arange(len(suited)) == worst)
    if not suited[pressing].all():
        return None
    by_row = _by_row(start)
    head = find_head(passes, int(abs(by_row[worst]).argmax()))
    if head is None:
        return None
    suited &= ~by_row[:, ~head.one_way].any(1)
    if not suited[pressing].all():
        return None

    # Saturated scores give a rate no gradient. The loss's gradient then points back toward them.
    rows, downhill = head.gradients[:-1][by_row[suited].any(0)], -head.gradients[-1]
    rows = rows if rows.any() else downhill[None]
    shifts = orth(divide(rows, abs(rows).max(1, keepdims=True)).T, rcond=1e-2).T
    if not shifts.size:
        return None
    directions = [precise(param.new_zeros(len(shifts), param.numel())) for param in head.params]
    directions[0] += to_device(shifts, directions[0])
    span = Span(head.params, directions, [len(head.params) > 1] * len(head.params))
    search, slopes = Search(passes, aims, span), by_row @ head.gradients[:-1] @ shifts.T

    step = _first_step(aims, start, slopes[worst], shifts @ downhill)
    _shift_to_the_aim(search, np.append(step, 0))
    search.aims = aims = aims.at(search.visits[-1].point)
    edge = min(search.visits, key=lambda v: (aims.beyond(v.point), -aims.excess(v.point).max()))
    if not suited[aims.excess(edge.point) > 0].all():
        return search, head
    if aims.met(edge.point):
        rescale = np.append(0 * step, -np.sign(edge.point.slopes[-1]) / 2)
        search.find_zero(edge, rescale, lambda point: point.slopes[-1], _RESCALINGS, tolerance=0.3)
    best, outward = search.best, step if aims.met(start) else -step
    binds = (
        np.array_equal(best.place[:-1], edge.place[:-1]) and best.point.slopes[:-1] @ outward < 0
    )
    if len(shifts) > 1 or not (binds and aims.met(best.point)):
        changes = (trial_sizes(aims, best.point) * aims.units)[:, None]
        steepest = abs(slopes / changes).max(0)
        search.descend(np.diag(1 / np.maximum(steepest, 1)))
    return search, head


def _by_row(point: Point) -> np.ndarray:
    """(entries, rows): the derivative of each entry by the rows that it is made from."""
    return block_diag(*(own.spec.slopes(own.means) for own in point.evidence))


def _first_step(aims: Aims, start: Point, slopes: np.ndarray, downhill: np.ndarray) -> np.ndarray:
    """The shift that would put the worst entry on its aim if it were linear, but at most 1."""
    sides = aims.sides(start)
    side, entry = np.unravel_index(sides.argmax(), sides.shape)
    distance = -_excess(aims, start)[side, entry] * aims.units[entry] * (1 if side else -1)
    steepness = np.linalg.norm(slopes)
    if steepness < 1e-20:
        return downhill / np.linalg.norm(downhill) if downhill.any() else slopes + 1
    distance = np.copysign(max(abs(distance), aims.units[entry]), distance)
    return slopes / steepness * np.clip(distance / steepness, -1, 1)


def _excess(aims: Aims, point: Point) -> np.ndarray:
    """As `Aims.sides`, but a precision counts as well within its aim once little is flagged.

    Its value is then noise or 0, which would hide where it crosses the aim.
    """
    sides, flagged = aims.sides(point), []
    for evidence in point.evidence:
        below = evidence.spec.mix and evidence.spec.mix.bottom
        flagged.append(
            np.full(evidence.spec.size, np.nan) if below is None else below @ evidence.means
        )
    noisy = aims.cramped(point) & (aims.bare.excess(point) <= 0)
    return np.where(np.hstack(flagged) * ~noisy == 0, -10, sides)


def _shift_to_the_aim(search: Search, step: np.ndarray) -> None:
    """Until the broken aims are just met, or if there are none, until one is about to break."""
    start = search.visits[0]
    broken = _excess(search.aims, start.point) > 0
    watched = broken if broken.any() else ~broken

    def figure(point: Point) -> float:
        return miss(_excess(search.aims.at(point), point)[watched].max())

    if not figure(start.point) or search.find_zero(start, step, figure, _SHIFTS):
        return
    if not broken.any() or search.find_zero(start, -step, figure, _SHIFTS):
        return
    # An F-score is low at both ends, so the steps may have leapt over its peak.
    for _ in range(2 * _SHIFTS):
        line = sorted(search.visits, key=lambda visit: visit.place @ step)
        means = [np.hstack([own.means for own in visit.point.evidence]) for visit in line]
        widest = int(abs(np.diff(means, axis=0)).sum(1).argmax())
        middle = search.visit((line[widest].place + line[widest + 1].place) / 2)
        if middle is None or figure(middle.point) <= 0:
            break
