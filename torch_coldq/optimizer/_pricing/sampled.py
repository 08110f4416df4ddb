"""All that pricing keeps of one constraint, and its entries as its rows show them."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._core.arrays import LARGEST, tightening
from ..._core.indexed import KIND
from ..._core.reading import POLICY, Spec
from ..._core.records import copied, from_plain, to_plain
from .calibration import Calibration
from .easing import Approach, Easing, Pace
from .filter import SETTLED
from .row import RAREST, Gradient, Row

OPPOSED = 0.6  # Two gradients whose cosine is below minus this pull against each other.
_EMPTY = 30  # batches with nothing in a ratio's denominator, after which it is 0 and has no price
_BALANCED = 0.01  # The figures' sum is steady if it moves by under this share of their own moves.
_SHARES = 4  # A sum that is steady for this many steps in a row is no accident.


@dataclass
class Dual:
    """One entry's λ, and the queues that bound it. A side with no limit has a queue of 0."""

    multiplier: float = 0.0
    lower: float = 0.0
    upper: float = 0.0
    floor: float = 0.0  # γ, as measured
    mean: float = 0.0  # of λ
    opposed: float = 0.0  # the cosine with which its limit pulls against another
    easing: Easing | None = None  # It is set while the entry is on its way to a far limit.

    @property
    def is_opposed(self) -> bool:
        return self.opposed > OPPOSED

    def tightened(self, amount: float) -> "Dual":
        """Easing begins again, from where the entry was being held."""
        earlier = self.easing.allowance if self.easing else 0.0
        return replace(self, easing=Easing(earlier + amount)) if amount else self


@dataclass(slots=True)
class Entry:
    """One entry, as its rows show it. It is worked out afresh whenever it is needed."""

    value: float
    error: float
    observations: float  # of its rarest row
    live: bool
    sketched: bool  # all its rows have a J̄
    steps: float
    slope: float  # that the plan counts on, which is at least the prior
    interval: float
    trust: float
    least: float  # of its figures so far
    most: float
    defined: bool = True  # a ratio is not, while its denominator is 0


@dataclass
class Sampled:
    spec: Spec | None = None  # None while it is not being tracked
    rows: list[Row] = field(default_factory=list)
    duals: list[Dual] = field(default_factory=list)
    calibration: Calibration | None = None
    stalled: bool = False  # a higher price has not helped, so its queues stop growing
    charge: float | None = None  # for an indexed constraint: the price of each unit of weight
    figures: np.ndarray | None = None  # The latest step's, for each row.
    steady: int = 0  # The steps in a row in which the figures moved and their sum did not.

    @property
    def shares(self) -> bool:
        """Whether its entries are shares of one whole, as experts' loads are."""
        return self.steady >= _SHARES

    def note(self, figures: np.ndarray) -> None:
        """Take in a step's figures, to tell whether they are shares of one whole."""
        if self.figures is not None and len(figures) > 2:
            moves = figures - self.figures
            if moves.any():
                steady = abs(moves.sum()) < _BALANCED * abs(moves).sum()
                self.steady = self.steady + 1 if steady else 0
        self.figures = figures

    def fits(self, spec: Spec) -> bool:
        return (len(self.rows), len(self.duals)) == (spec.rows, spec.size)

    def given(self, spec: Spec) -> "Sampled":
        """As a step begins that has it. This one stays as it is."""
        new = copied(self)
        new.spec = spec
        if self.fits(spec):
            new.rows = [r.arrived() if r.absence or r.interval != 1 else r for r in self.rows]
            if self.spec is not None and (spec.limits != self.spec.limits).any():
                amounts = tightening(self.spec.limits, spec.limits).tolist()
                new.duals = [d.tightened(a) for d, a in zip(self.duals, amounts, strict=True)]
        else:
            new.rows = [Row() for _ in range(spec.rows)]
            new.duals = [Dual(easing=Easing()) for _ in range(spec.size)]
            new.figures, new.steady = None, 0
        return new

    @property
    def forgotten(self) -> bool:
        return self.rows[0].absence >= 2 * RAREST

    def calibrated(self, calibration: Calibration) -> "Sampled":
        """A ready-made rate's stand-in widens when first calibrated, so its rows are taken anew."""
        rows, spec = self.rows, self.spec
        if not self.calibration and spec and not (spec.smooth or spec.custom):
            rows = [replace(row, gradient=Gradient()) for row in rows]
        return replace(self, rows=rows, calibration=calibration)

    def aims(self) -> np.ndarray:
        """Its limits, or what `calibrate` has put in their place."""
        assert self.spec is not None
        return self.calibration.aims(self.spec.limits) if self.calibration else self.spec.limits

    def allowances(self) -> list[float]:
        """How far beyond its limits each entry may be for now, as it is eased in or calibrated."""
        assert self.spec is not None
        eased = [math.inf if dual.easing else 0.0 for dual in self.duals]
        if not self.calibration:
            return eased
        return (tightening(self.aims(), self.spec.limits) + eased).tolist()

    def eased(
        self, dual: Dual, entry: Entry, approach: Approach, lr: float, pace: Pace
    ) -> Easing | None:
        """One entry's easing in this step.

        Shares are never eased, since an expert that is left to starve does not recover. Nor are
        opposed limits, whose prices already rise slowly. A policy may commit to what breaks its
        limit while the price is weak, so it is eased only on request.
        """
        assert self.spec is not None
        easing = dual.easing
        if not easing or pace.at_once or self.shares or self.spec.kind == KIND or dual.is_opposed:
            return None
        if self.spec.kind == POLICY and pace.ease is None:
            return None
        if not (entry.observations and entry.sketched and lr):
            return easing
        if not easing.distance:
            # A user's own stand-in has unknown units at first, so its limit is taken to be far.
            tightened = entry.observations > SETTLED
            known = approach.full_step > 0 and (tightened or not self.spec.custom)
            gap = min(approach.excess, easing.allowance)
            distance = gap / approach.full_step if known else LARGEST
            if tightened and not pace.is_far(distance):
                return None
            easing = easing.begun(gap, distance * lr, abs(dual.mean) / dual.floor)
        return easing.advanced(approach, lr, pace)

    def entries(self, reported: bool = False) -> tuple[list[Entry], np.ndarray | None]:
        """Its entries, and M = ∂entries/∂rows unless each entry is a row.

        The errors that are `reported` allow for batches which are not independent.
        """
        own = [
            Entry(
                value=e.value,
                error=(e.variance + (r.order.swing if reported and r.order.clumped else 0)) ** 0.5,
                observations=e.observations,
                live=r.live,
                sketched=r.gradient.samples > 0,
                steps=r.steps,
                slope=e.slope if e.slope > e.units else e.units,
                interval=r.interval,
                trust=e.trust,
                least=e.least,
                most=e.most,
            )
            for r in self.rows
            for e in [r.estimate]
        ]
        assert self.spec is not None
        return (own, None) if self.spec.mix is None else self._mixed(own)

    def _mixed(self, own: list[Entry]) -> tuple[list[Entry], np.ndarray]:
        """A gap or a ratio is as well known as its rarest row, and otherwise like their mean."""
        assert self.spec is not None and (mix := self.spec.mix) is not None
        rows, values = self.rows, np.array([entry.value for entry in own])
        counts = [min(r.estimate.weight, 20 * r.usual) / r.each for r in rows]
        slopes = mix.slopes(values, 1 / (1 + np.array(counts)))
        squares, values, defined = slopes**2, mix.entries(values), np.ones(len(slopes), bool)
        if mix.denominator is not None:
            seen = np.array([row.zeros < _EMPTY for row in rows])
            defined = (seen[mix.picks] * mix.denominator).any(1)
            values *= defined
        errors = np.sqrt(squares @ np.array([entry.error for entry in own]) ** 2)
        known = np.array([(e.observations, e.live, e.sketched) for e in own], dtype=float).T
        usual = np.array([(r.steps, r.estimate.slope, r.interval, r.estimate.trust) for r in rows])
        columns = (
            values.tolist(),
            errors.tolist(),
            np.where(squares > 0, known[:, None], np.inf).min(2).T.tolist(),
            (usual.T @ squares.T / squares.sum(1)).T.tolist(),
            defined.tolist(),
        )
        entries = [
            Entry(
                value=value,
                error=error,
                observations=observations,
                live=live > 0,
                sketched=sketched > 0,
                steps=steps,
                slope=max(slope, 1),
                interval=interval,
                trust=trust,
                least=0.0,
                most=1.0,
                defined=known,
            )
            for value, error, (observations, live, sketched), means, known in zip(
                *columns, strict=True
            )
            for steps, slope, interval, trust in [means]
        ]
        return entries, slopes

    def tracked(self) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's value, or NaN, and its error."""
        entries = self.entries(reported=True)[0]
        values = [entry.value if entry.observations else math.nan for entry in entries]
        return np.array(values), np.array([entry.error for entry in entries])

    def to_dict(self) -> dict[str, Any]:
        return to_plain(self)

    @staticmethod
    def from_dict(saved: dict[str, Any]) -> "Sampled":
        return from_plain(Sampled, saved)
