"""The least held-out loss within the aims, by sequential quadratic programming in a span.

Each step is the paper's P_t, with the loss's curvature for its metric. A hard rate has no
derivative, so the slopes are differences over a few standard errors, which later steps correct.
A *probe* is such a first step along one direction. Coordinates count probes, and values units.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from torch import Tensor

from ..solvers._box_qp import solve_box_qp
from .aims import Aims
from .passes import Passes, Point

_PROBE = 3  # units, that a probe should change some entry by
_PROBE_LOSS = 0.1  # or else this share of the loss, by its curvature
_FELT = 4  # the factor by which it may miss that, before it is scaled and tried again
_TRIES = 4
_ONWARD = 0.3  # of the way come so far: the probe of a direction that is no constraint's
_SCALES = np.array([-0.7, 0.7])  # of s. Far lower, a model is blank whatever else is done
_SHRINK = 0.2  # of the weights: the probe of their scale
_STEPS, _LANDING, _HALVINGS = 9, 5, 12  # the most passes for each of the three phases
_RADIUS = 4.0  # the longest first step
_SHORTEST = 0.25  # the least that failures shrink that to
_INSET = 0.1  # units inside its aim, that a step heads for
_GAIN = 0.002  # of the loss, that a further step has to promise


@dataclass(frozen=True, eq=False)
class Visit:
    place: np.ndarray  # in the span
    point: Point


@dataclass
class Model:
    """The values as linear in the coordinates, and the loss as quadratic."""

    basis: np.ndarray  # a column for each coordinate: its probe's place
    slopes: np.ndarray  # (entries, coordinates)
    curvature: np.ndarray

    def solve(self, gradient: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """The step whose changes lie between `ends`, the loss that it saves, and the prices.

        The last of the ends are for s, the scale of the weights.
        """
        slopes = np.vstack([self.slopes, self.basis[-1]])
        solved = np.linalg.solve(self.curvature, np.column_stack([gradient, slopes.T]))
        free, responses = -solved[:, 0], solved[:, 1:]
        gram, zeros = slopes @ responses, np.zeros(len(slopes))
        if not self.slopes.any():
            return 0 * free, 0.0, zeros[:-1]
        # A ridge makes a compromise of limits that cannot all be met. Centring it on the last
        # answer takes its bias out of those that can.
        ridge, prices = 1e-3 * gram.diagonal() + 1e-9 * gram.diagonal().max(), zeros
        gram, uncapped = gram + np.diag(ridge), np.full(ends.shape, np.inf)
        for _ in range(3):
            changes = slopes @ free + ridge * prices
            prices, _ = solve_box_qp(gram, changes, ends, uncapped, prices, zeros + 1e-3)
        step = free - responses @ prices
        return step, -(gradient + self.curvature @ step / 2) @ step, prices[:-1]

    def learn(self, step: np.ndarray, change: np.ndarray, bend: np.ndarray) -> None:
        """Broyden's update, with the blame for a miss going mostly to the steep slopes, and BFGS.

        A small miss in a short step may be a few counts' chance, so it weighs less.
        """
        missed, square = change - self.slopes @ step, step @ step
        weights = 1 - 1 / (1 + 4 * np.maximum(square, missed**2))
        doubts = self.slopes**2 + 0.02 * (self.slopes**2).max(1, keepdims=True) + 1e-3
        self.slopes += doubts * np.outer(weights * missed / (doubts @ step**2), step)
        bend, expected = bend @ self.basis, self.curvature @ step
        if bend @ step > 0.1 * expected @ step:
            self.curvature += np.outer(bend, bend) / (bend @ step)
            self.curvature -= np.outer(expected, expected) / (expected @ step)


class Search:
    """One round, from the present weights.

    Args:
        bears: Says whether a loss is short of ruinous.
        origin: The weights before the first round.

    Attributes:
        price: What one more unit of room for every entry would save in loss.
    """

    def __init__(
        self, passes: Passes, aims: Aims, bears: Callable[[Point], bool], origin: list[Tensor]
    ) -> None:
        self._passes, self._aims, self._bears = passes, aims, bears
        self._span, self._visits = passes.span(origin), list[Visit]()
        self.price = self._penalty = 0.0
        if self._visit(np.zeros(len(self._span.gram) + 1)) is None:
            raise ValueError("the loss's gradient on the held-out data is not finite")
        self._start = self._visits[0]

    @property
    def points(self) -> list[Point]:
        return [visit.point for visit in self._visits]

    def run(self, central: bool) -> Point:
        """Leave the model at the best weights found.

        With `central` each probe goes both ways, which a curved value such as drift needs.
        """
        wanted = np.maximum(_PROBE, self._aims.excess(self._start.point) / 2)
        if probes := self._probes(self._guesses(wanted), wanted):
            backs = [central and self._visit(-probe.place) or self._start for probe in probes]
            self._descend(self._fit(list(zip(backs, probes, strict=True))))
        met = [visit for visit in self._visits if self._aims.met(visit.point)]
        best = min(met or self._visits, key=self._merit)
        if met:
            best = self._bisect(best)
        elif self._bears(best.point):
            best = min((v for v in self._visits if self._bears(v.point)), key=self._beyond)
        self._span.move(best.place)
        return best.point

    def _visit(self, place: np.ndarray) -> Visit | None:
        place = np.append(place[:-1], np.clip(place[-1], *_SCALES))
        self._span.move(place)
        if (point := self._passes.measure(self._span)) is None:
            return None
        self._visits.append(Visit(place=place, point=point))
        return self._visits[-1]

    def _change(self, old: Visit, new: Visit) -> np.ndarray:
        return np.nan_to_num(new.point.values - old.point.values) / self._aims.units

    def _merit(self, visit: Visit) -> float:
        return visit.point.loss + self._penalty * self._beyond(visit)

    def _beyond(self, visit: Visit) -> float:
        return self._aims.beyond(visit.point)

    def _guesses(self, wanted: np.ndarray) -> np.ndarray:
        """A probe for each direction, supposing that a value is in its figure's units.

        Besides the constraints' own, there is the scale of the weights. A sigmoid's gradient
        sharpens the predictions as it moves them, and this undoes that. Once the weights have
        moved, there are also the loss's gradient and the way come, as in conjugate gradients.
        """
        start, squares = self._start.point, self._span.gram.diagonal()
        wanted = wanted * self._aims.units * np.isfinite(self._aims.excess(start))
        sizes = np.zeros(len(squares))
        for name, entries in start.entries.items():
            rows, own = self._passes.rows[name], wanted[entries]
            sizes[rows] = own if len(own) == len(sizes[rows]) else own.max()
        sizes[-3:-1] = _ONWARD * np.sqrt(squares[-2] * squares[-3:-1])
        used = np.flatnonzero(np.append(sizes[:-1] > 0, True) & (squares > 0))
        guesses = (self._span.basis(used) * sizes[used]).T[sizes[used] > 0]
        return block_diag(guesses, -_SHRINK)

    def _probes(self, guesses: np.ndarray, wanted: np.ndarray) -> list[Visit]:
        start, probes, correction = self._start, [], 1.0
        loss = _PROBE_LOSS * abs(start.point.loss) or np.inf
        for guess in guesses:
            scale, found = correction, None
            for _ in range(_TRIES):
                size = np.inf
                if visit := self._visit(scale * guess):
                    found, bend = visit, (visit.point.slopes - start.point.slopes) @ visit.place
                    size = max(*abs(self._change(start, visit)) / wanted, (abs(bend) / loss) ** 0.5)
                if 1 / _FELT < size < _FELT:
                    correction = scale / size**0.5  # the next guess is likely as far off
                    break
                scale /= np.clip(size, 0.05, 30)
            probes += [found] if found else []
        return probes

    def _fit(self, pairs: list[tuple[Visit, Visit]]) -> Model:
        """From where each probe ended, and the start or the same step back."""
        basis = np.array([probe.place for _, probe in pairs]).T
        lengths = np.array([1 if back is self._start else 2 for back, _ in pairs])
        bends = np.array([probe.point.slopes - back.point.slopes for back, probe in pairs])
        bends = bends @ basis / lengths[:, None]
        values, vectors = np.linalg.eigh((bends + bends.T) / 2)
        values = np.maximum(abs(values), 0.01 * abs(values).mean() or 1.0)
        slopes = np.array([self._change(*pair) for pair in pairs]).T / lengths
        return Model(basis=basis, slopes=slopes, curvature=(vectors * values) @ vectors.T)

    def _bisect(self, best: Visit) -> Visit:
        """Toward the least loss found. Where scores are bunched, a rate can leap past its aim."""
        aims, inside, outside = self._aims, best, min(self._visits, key=_loss)
        for _ in range(_HALVINGS):
            if _loss(outside) >= _loss(best) or aims.excess(inside.point).max() > -0.5:
                break
            if (middle := self._visit((inside.place + outside.place) / 2)) is None:
                break
            if aims.met(middle.point):
                inside, best = middle, min(best, middle, key=_loss)
            else:
                outside = middle
        return best

    def _descend(self, model: Model) -> None:
        """A trust region. If it is still beyond the aims, its last steps ignore the loss."""
        aims, here, radius = self._aims, self._start, _RADIUS
        inset = np.full(len(aims.units), _INSET)
        for number in range(_STEPS + _LANDING):
            gradient = here.point.slopes @ model.basis
            if landing := number >= _STEPS:
                gradient, radius = 0 * gradient, max(radius, 1.0) if number == _STEPS else radius
            ends = np.column_stack([aims.changes(here.point, inset), _SCALES - here.place[-1]])
            step, gain, prices = model.solve(gradient, ends)
            if not landing:
                self.price = abs(prices).sum()
                self._penalty = max(self._penalty / 2, 2 * abs(prices).max())
            done = aims.met(here.point) and (landing or gain < _GAIN * abs(here.point.loss))
            ruined = here.point.loss > self._start.point.loss and not self._bears(here.point)
            length = abs(step).max()
            step = step * radius / max(length, radius)
            if done or ruined or not step.any():
                return
            if new := self._visit(here.place + model.basis @ step):
                model.learn(step, self._change(here, new), new.point.slopes - here.point.slopes)
                # A near miss may be a count that did not tip over, so the next step goes further.
                excess = aims.excess(new.point)
                inset[(excess > 0) & (excess < 0.5) & (length <= radius)] *= 2
            merit = self._beyond if landing else self._merit
            if new and merit(new) < merit(here):
                here, radius = new, max(radius, 2 * abs(step).max())
            elif radius <= _SHORTEST and aims.met(here.point):
                return
            else:
                radius = max(abs(step).max() / 2, min(radius, _SHORTEST))


def _loss(visit: Visit) -> float:
    return visit.point.loss
