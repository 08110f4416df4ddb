"""All that pricing keeps of one constraint."""

import math
from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np

from ..._core.arrays import tightening
from ..._core.indexed import INDEXED
from ..._core.reading import POLICY, Spec
from ..._core.records import SavedAs, copied
from ..._torch.pool import Mean
from .calibration import Calibration
from .easing import Easing, Pace
from .entry import Dual, Entry
from .row import MAX_INTERVAL, Gradient, Row

# A ratio is 0, and has no price, once its denominator is 0 for so many batches.
_EMPTY_BATCHES = 30
_COUNTED_STEPS = 20  # A denominator counts as at least one sample among those of this many steps.
_STEADY_SHARE = 0.01  # The figures' sum is steady if it moves by under this share of their moves.
_STEADY_STEPS = 4  # A sum that is steady for this many consecutive steps is taken to be fixed.


@dataclass
class Sampled:
    """A sampled constraint's rows, and a dual for each of its entries."""

    spec: Spec | None = None  # It is None while the constraint is not being tracked.
    rows: list[Row] = field(default_factory=list)
    duals: list[Dual] = field(default_factory=list)
    calibration: Calibration | None = None
    stalled: bool = False  # A higher price has not helped, so the queues stop growing.
    charge: float | None = None  # An indexed constraint pays this price for each unit of weight.
    figures: np.ndarray | None = None  # Each row's figure in the latest step.
    steady_steps: Annotated[int, SavedAs("steady")] = 0  # The figures' sum has been steady so long.

    @property
    def has_fixed_sum(self) -> bool:
        """Whether its entries are shares of one whole, as experts' loads are."""
        return self.steady_steps >= _STEADY_STEPS

    @property
    def forgotten(self) -> bool:
        return self.rows[0].absence >= 2 * MAX_INTERVAL

    def fits(self, spec: Spec) -> bool:
        return (len(self.rows), len(self.duals)) == (spec.rows, spec.size)

    def given(self, spec: Spec) -> "Sampled":
        """A copy for the start of a step in which the constraint is given, with this spec."""
        new = copied(self)
        new.spec = spec
        if self.fits(spec):
            new.rows = [row.given() for row in self.rows]
            if self.spec is not None and (spec.limits != self.spec.limits).any():
                amounts = tightening(self.spec.limits, spec.limits).tolist()
                new.duals = list(map(Dual.tightened, self.duals, amounts))
        else:
            new.rows = [Row() for _ in range(spec.rows)]
            new.duals = [Dual(easing=Easing()) for _ in range(spec.size)]
            new.figures, new.steady_steps = None, 0
        return new

    def observe(self, mean: Mean) -> None:
        """Take in a step's figure for each row."""
        figures = mean.figure
        if self.figures is not None and len(figures) > 2:
            moves = figures - self.figures
            if moves.any():
                steady = abs(moves.sum()) < _STEADY_SHARE * abs(moves).sum()
                self.steady_steps = self.steady_steps + 1 if steady else 0
        self.figures = figures
        columns = figures.tolist(), mean.weight.tolist(), mean.samples.tolist()
        for row, figure, weight, samples in zip(self.rows, *columns, strict=True):
            row.observe(figure, weight, samples, mean.spec)

    def forget_gradients(self) -> None:
        """Have every row's J̄ sampled anew."""
        self.rows = [replace(row, gradient=Gradient()) for row in self.rows]

    def calibrated(self, calibration: Calibration) -> "Sampled":
        """A copy with this calibration."""
        new = replace(self, calibration=calibration)
        if not self.calibration and self.spec and not (self.spec.smooth or self.spec.custom):
            new.forget_gradients()  # A ready-made rate's stand-in widens when first calibrated.
        return new

    @property
    def needs_wide_stand_in(self) -> bool:
        """A calibrated rate does, and so does an occasional one, whose pushes must be steady."""
        return self.calibration is not None or any(row.occasional for row in self.rows[:1])

    def aims(self) -> np.ndarray:
        """Its limits, or what `calibrate` has put in their place."""
        assert self.spec is not None
        return self.calibration.aims(self.spec.limits) if self.calibration else self.spec.limits

    def allowances(self) -> list[float]:
        """How far beyond its limits each entry may be for now, as it is eased in or calibrated."""
        assert self.spec is not None
        eased = [dual.easing.excused if dual.easing else 0.0 for dual in self.duals]
        if not self.calibration:
            return eased
        return (tightening(self.aims(), self.spec.limits) + eased).tolist()

    def may_ease(self, pace: Pace) -> bool:
        """Whether its entries may be eased in.

        Shares of one whole never are, since an expert that is left to starve does not recover. A
        policy may commit to what breaks its limit while the price is weak, so it is eased only on
        request.
        """
        assert self.spec is not None
        if pace.at_once or self.has_fixed_sum or self.spec.kind == INDEXED:
            return False
        return self.spec.kind != POLICY or pace.ease is not None

    def entries(self, reported: bool = False) -> tuple[list[Entry], np.ndarray | None]:
        """Its entries, and the Jacobian ∂entries/∂rows, which is None if each entry is a row.

        The errors that are `reported` allow for batches which are not independent.
        """
        assert self.spec is not None
        if self.spec.mix is not None:
            return self._mixed_entries(reported)
        entries, priceable = [], self.spec.kind != INDEXED
        for row, dual in zip(self.rows, self.duals, strict=True):
            estimate = row.estimate
            entry = Entry(
                dual=dual,
                value=estimate.value,
                error=row.error(reported),
                observations=estimate.observations,
                live=row.live,
                has_gradient=row.gradient.samples > 0,
                slope=estimate.planned_slope,
                steps=row.steps,
                interval=row.interval,
                trust=estimate.trust,
                least=estimate.least,
                most=estimate.most,
                priceable=priceable,
            )
            entries.append(entry)
        return entries, None

    def _mixed_entries(self, reported: bool) -> tuple[list[Entry], np.ndarray]:
        """The entries of a gap or a ratio, each of which is made from several rows."""
        assert self.spec is not None and self.spec.mix is not None
        mix, rows = self.spec.mix, self.rows
        row_values = np.array([row.estimate.value for row in rows])
        samples = [
            min(row.estimate.weight, _COUNTED_STEPS * row.usual_weight) / row.sample_weight
            for row in rows
        ]
        jacobian = mix.slopes(row_values, 1 / (1 + np.array(samples)))
        squares = jacobian**2
        errors = np.sqrt(squares @ np.array([row.error(reported) for row in rows]) ** 2)
        values, defined = mix.entries(row_values), np.ones(len(jacobian), bool)
        if mix.denominator is not None:
            seen = np.array([row.zeros < _EMPTY_BATCHES for row in rows])
            defined = (seen[mix.picks] * mix.denominator).any(1)
            values *= defined

        # An entry is as well known as its least known row, and is otherwise like their mean.
        known = np.array([(r.estimate.observations, r.live, r.gradient.samples) for r in rows])
        minima = np.where(squares > 0, known.T[:, None], np.inf).min(2).T.tolist()
        traits = np.array([(r.steps, r.estimate.slope, r.interval, r.estimate.trust) for r in rows])
        means = (traits.T @ squares.T / squares.sum(1)).T.tolist()
        entries = []
        for n, dual in enumerate(self.duals):
            observations, live, gradients = minima[n]
            steps, slope, interval, trust = means[n]
            entry = Entry(
                dual=dual,
                value=values.item(n),
                error=errors.item(n),
                observations=observations,
                live=live > 0,
                has_gradient=gradients > 0,
                slope=max(slope, 1),
                steps=steps,
                interval=interval,
                trust=trust,
                least=0.0,
                most=1.0,
                priceable=defined.item(n),
            )
            entries.append(entry)
        return entries, jacobian

    def tracked(self) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's value, or NaN, and its error."""
        entries, _ = self.entries(reported=True)
        values = [entry.value if entry.observations else math.nan for entry in entries]
        return np.array(values), np.array([entry.error for entry in entries])
