"""Choosing a step's multipliers, by solving the dual of the paper's P_t before the step."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..._core.arrays import spans
from ..._core.reading import POLICY
from ..._core.records import copied
from ..._torch.pool import Mean
from ...solvers._box_qp import solve_box_qp
from . import bounds
from .easing import Approach, Pace
from .entry import HORIZON, Entry, horizons
from .filter import Estimate
from .metric import Base
from .opposition import within_trust_region
from .row import Row
from .sampled import Sampled
from .schedule import Turns
from .shared import Shared
from .sketch import Sketch

# Shares of one whole run away within a few steps, as a softmax favours what it already chose. If
# their rows are refreshed often enough to bear it, they are hurried: they get this shorter horizon,
# and do not count as opposed to each other.
_SHORT_HORIZON = 3
_NOISE_WEIGHT = 1.5  # The forecast adds this multiple of the sampling noise N to G.
_FRESH_STEPS = 100  # J̄ counts as up to date if its row waits at most this long between turns.
_STALE_STEPS = 200  # A wait of this many steps more doubles the diagonal of G in the forecast.
_POLICY_MISS = 1 / 3  # A policy's miss by this many standard deviations is priced at γ or more.
_MIN_POLICY_SCALE = 1e-4  # This keeps a response above 0 while all the rollouts have one figure.


@dataclass
class Plan:
    """What one step is to do with its sampled constraints. Every rank has the same."""

    tracked: dict[str, Sampled]  # The constraints in order of name, with this step's duals.
    rows: list[Row]  # The rows of them all.
    shared: Shared
    sketch: Sketch
    base: Base
    placed: bool  # The sketched weights are already known, in `shared.metric.position`.

    gram: np.ndarray = field(init=False)  # G, for the entries.
    saturated: list[bool] = field(default_factory=list)  # Whether each entry's λ hit its bound.
    # These have an item for each row.
    charged: list[float] = field(default_factory=list)  # The row's price in this step.
    near: list[bool] = field(default_factory=list)  # One of its entries is at or near a limit.
    misses: list[float] = field(default_factory=list)  # The largest `Entry.miss` of its entries.
    # These have an item for each constraint that is given in this step.
    prices: dict[str, np.ndarray] = field(default_factory=dict)  # Prices per unit of row weight.
    wanted: dict[str, list[int]] = field(default_factory=dict)  # The rows to differentiate.
    turns: Turns = Turns()

    @property
    def idle(self) -> bool:
        """Whether the loss's backward pass is given up for a row, so that no weight moves."""
        return self.turns.loss_pass is not None

    @property
    def allowance(self) -> float:
        """The steps that this one's term stands for, or 1 if no occasional constraint has a price.

        A constraint that is given every k steps has a term k times as long. Clipped to the length
        of one step's gradient, it could push only 1/k as hard as the loss, whatever its price.
        """
        priced = [row for row, price in zip(self.rows, self.charged, strict=True) if price]
        return max(
            (row.interval for row in priced if row.occasional and not row.absence), default=1
        )

    @property
    def entry_spans(self) -> dict[str, slice]:
        """Where each constraint's entries lie among them all."""
        return spans((name, len(constraint.duals)) for name, constraint in self.tracked.items())

    def factor(self, cut: float) -> float:
        """The factor to put on the step's gradient, which clipping made `cut` times shorter.

        Adam's step is bounded anyway, so under such a base an occasional term is restored.
        """
        if self.base.proportional:
            return self.shared.guard.factor
        return min(cut, self.allowance) if cut > 1 else 1

    def row_weights(self, means: dict[str, Mean]) -> list[float]:
        """Each row's weight in this step, given the step's pooled constraints."""
        weights: list[float] = []
        for name, count in self.shared.counts.items():
            weights += means[name].weight.tolist() if name in means else [0.0] * count
        return weights

    def row_factors(self, row_weights: list[float]) -> list[float]:
        """The factor with which each row's gradient entered the step's gradient."""
        columns = zip(self.charged, row_weights, self.rows, strict=True)
        return [price * weight / (row.usual_weight or math.inf) for price, weight, row in columns]

    def solve(self, margin: float, settings: dict[str, Any], wait: int, pace: Pace) -> None:
        """Find the multipliers, each within its queue, that bring the values within their limits.

        Args:
            settings: The user's settings for the queues.
            wait: The number of steps between two turns of a row.
        """
        for constraint in self.tracked.values():
            constraint.duals = [copied(dual) for dual in constraint.duals]
        entries, jacobian = self._entries()
        hurried = [name for name, c in self.tracked.items() if c.has_fixed_sum and wait <= HORIZON]
        horizon = _SHORT_HORIZON if hurried else HORIZON
        unpriced, response, noisy_gram, energies = self._forecast(jacobian, wait, horizon)
        if any(entry.dual.easing for entry in entries):
            self._ease(entries, jacobian, pace)
        eta, gamma = bounds.eta_and_gamma(settings)
        self._advance_queues_and_aim(entries, noisy_gram, energies, margin, eta, gamma)
        multipliers = wanted = self._solve_dual(entries, unpriced, response)
        if len(entries) > 1 and min(energies) > 0 and not gamma:
            roots = np.sqrt(energies)
            relative_gram = noisy_gram / roots / roots[:, None]
            related = self._related(jacobian, hurried)
            multipliers = within_trust_region(wanted, entries, self.gram, related, relative_gram)

        for entry, multiplier, ideal in zip(
            entries, multipliers.tolist(), wanted.tolist(), strict=True
        ):
            warm = entry.warmup(self.base.proportional) == 1
            self.saturated.append(warm and entry.is_saturated(ideal))
            self.near.append(multiplier != 0 or entry.is_near)
            self.misses.append(entry.miss(multiplier))
            entry.set_multiplier(multiplier)
            self.charged.append(entry.dual.multiplier)
        if jacobian is not None:  # So far these lists are by entry, and they must be by row.
            uses = jacobian != 0
            self.charged = (self.charged @ jacobian).tolist()
            self.near = (self.near @ uses).tolist()
            self.misses = (np.array(self.misses)[:, None] * uses).max(0).tolist()

    def _entries(self) -> tuple[list[Entry], np.ndarray | None]:
        """All the entries, and the Jacobian ∂entries/∂rows, or None if each entry is a row."""
        parts = [constraint.entries() for constraint in self.tracked.values()]
        if len(parts) == 1:
            return parts[0]
        entries = [entry for some, _ in parts for entry in some]
        if all(jacobian is None for _, jacobian in parts):
            return entries, None
        blocks = [np.eye(len(some)) if jacobian is None else jacobian for some, jacobian in parts]
        return entries, block_diag(*blocks)

    def _forecast(
        self, jacobian: np.ndarray | None, wait: int, horizon: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[float]]:
        """Forecast the entries' change over the horizon as unpriced − response @ λ. It sets `gram`.

        With momentum β, a value that moves at velocity u changes over the next h steps by

            A u + B (a − G λ) + h · drift,   A = β (1 − βʰ) / (1 − β),   B = h − A

        where a is the velocity that the loss alone would give it. The rows' sampling noise N is
        added to G, which draws λ toward its running mean where J̄ is least to be trusted. Rows that
        wait long for their turn, as those of a large vector do, are damped in the same way.

        Returns:
            unpriced, response, G + N and E, all for the entries.
        """
        rows, beta = self.rows, self.base.beta
        gram, energies, row_spans = self.shared.gram, self.shared.energies, self.shared.row_spans
        coasting = beta * (1 - beta**horizon) / (1 - beta)  # This is A.
        driven = horizon - coasting  # This is B.
        noise = np.array([row.gradient.noise / (row.usual_weight or 1) for row in rows])
        noisy_gram = _plus_diagonal(gram, noise)

        damping = _NOISE_WEIGHT * noise
        if wait > _FRESH_STEPS:
            staleness = (wait - _FRESH_STEPS) / _STALE_STEPS
            for span in row_spans.values():
                if span.stop - span.start > 1:
                    damping[span] += staleness * noisy_gram.diagonal()[span].mean()
        response = driven * self.base.lr * _plus_diagonal(gram, damping)
        for name, span in row_spans.items():
            spec = self.tracked[name].spec
            if spec and spec.kind == POLICY:
                for n in range(span.start, span.stop):
                    floor = bounds.floor(energies[n], noisy_gram[n, n], warmup=1)
                    scale = _policy_scale(response[n, n], rows[n].estimate, floor) ** 0.5
                    response[n] *= scale
                    response[:, n] *= scale

        at_mean_price = [
            coasting * row.velocity / horizons(row.interval)
            + driven * row.mean_velocity
            + horizon * row.estimate.trust * row.estimate.drift
            for row in rows
        ]
        unpriced = response.dot([row.mean_price for row in rows]) + at_mean_price
        if jacobian is not None:
            unpriced = jacobian @ unpriced
            energies = (energies * (jacobian != 0)).max(1)
            gram, noisy_gram, response = (
                jacobian @ matrix @ jacobian.T for matrix in (gram, noisy_gram, response)
            )
        self.gram = gram
        return unpriced, response, noisy_gram, energies.tolist()

    def _ease(self, entries: list[Entry], jacobian: np.ndarray | None, pace: Pace) -> None:
        """Advance the entries that are being eased in.

        Under SGD that is done only on request, since there the queue's warm-up does the same job.
        """
        if self.base.proportional and pace.ease is None:
            pace = Pace(ease=0)
        gradients = self.shared.gradients
        velocities = np.array([row.velocity for row in self.rows])
        if jacobian is not None:
            gradients, velocities = jacobian @ gradients, jacobian @ velocities
        l1_norms = abs(gradients) @ (self.sketch.counts * self.base.relative_lrs)
        for name, span in self.entry_spans.items():
            constraint = self.tracked[name]
            assert constraint.spec is not None
            if not constraint.may_ease(pace):
                for dual in constraint.duals:
                    dual.easing = None
                continue
            for n, (lower, upper) in enumerate(constraint.aims().T.tolist(), span.start):
                entry, velocity = entries[n], velocities.item(n)
                approach = Approach(
                    excess=max(lower - entry.value, entry.value - upper),
                    error=entry.error,
                    closing=entry.slope * (velocity if entry.value < lower else -velocity),
                    full_step=entry.slope * l1_norms.item(n) * self.base.lr,
                )
                entry.dual.easing = entry.eased(
                    approach, self.base.lr, pace, constraint.spec.custom
                )

    def _advance_queues_and_aim(
        self,
        entries: list[Entry],
        noisy_gram: np.ndarray,
        energies: list[float],
        margin: float,
        eta: float,
        gamma: float | None,
    ) -> None:
        """Set each entry's floor and queues, and then its slacks."""
        row_squares = noisy_gram.diagonal().tolist()
        for name, span in self.entry_spans.items():
            constraint = self.tracked[name]
            spec, calibration = constraint.spec, constraint.calibration
            assert spec is not None
            frozen = constraint.stalled or bool(calibration and calibration.overfits)
            for n, (lower, upper) in enumerate(constraint.aims().T.tolist(), span.start):
                entry, dual = entries[n], entries[n].dual
                warmup = entry.warmup(self.base.proportional)
                dual.floor = bounds.floor(energies[n], row_squares[n], warmup)
                dual.floor *= self.shared.guard.floor_scale
                if dual.easing and dual.easing.has_begun:
                    lower, upper = lower - dual.easing.allowance, upper + dual.easing.allowance
                below, above = lower - entry.value, entry.value - upper
                dual.lower = bounds.next_queue(dual, dual.lower, below, eta, gamma, frozen)
                dual.upper = bounds.next_queue(dual, dual.upper, above, eta, gamma, frozen)
                # A calibrated aim has its margin already.
                entry.aim(lower, upper, 0 if calibration else margin, spec.smooth)

    def _solve_dual(
        self, entries: list[Entry], unpriced: np.ndarray, response: np.ndarray
    ) -> np.ndarray:
        """Set each entry's box, and solve the quadratic program for λ. It overwrites `response`."""
        diagonal = response.diagonal().tolist()
        for n, entry in enumerate(entries):
            if entry.priceable and entry.live and entry.has_gradient and diagonal[n] > 1e-200:
                entry.box = entry.dual.lower, entry.dual.upper
                diagonal[n] *= 1 + 1e-8  # This keeps the matrix definite if rows are parallel.
            else:
                diagonal[n] = 1.0  # Its box holds λ at 0, so any positive number will do.
        response.flat[:: len(entries) + 1] = diagonal
        slacks = np.array([(entry.lower_slack, entry.upper_slack) for entry in entries]).T
        boxes = np.array([entry.box for entry in entries]).T
        guess = np.array([entry.dual.multiplier for entry in entries])
        return solve_box_qp(response, unpriced, slacks, boxes, guess, 1e-12 * abs(unpriced))[0]

    def _related(self, jacobian: np.ndarray | None, hurried: list[str]) -> np.ndarray:
        """The pairs of entries that have a row in common, or are hurried shares of one whole."""
        if jacobian is None:
            related = np.eye(len(self.gram), dtype=bool)
        else:
            related = jacobian @ jacobian.T != 0
        for name in hurried:
            span = self.entry_spans[name]
            related[span, span] = True
        return related


def _policy_scale(response: float, estimate: Estimate, floor: float) -> float:
    """The factor, at most 1, on the forecast response of a mean over rollouts to its price.

    A policy's gradients fade as it commits, so the earlier ones overstate what a price will do. The
    price would then change too slowly, and the policy could swing past its limit to an extreme that
    it never leaves. So the response is capped, at what makes a miss of _POLICY_MISS cost γ.
    """
    if estimate.observations < 2 or not response > 0:
        return 1.0
    cap = _POLICY_MISS * math.sqrt(estimate.noise) / floor / estimate.planned_slope
    return min(max(cap / response, _MIN_POLICY_SCALE), 1)


def _plus_diagonal(matrix: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    matrix = matrix.copy()
    matrix.reshape(-1)[:: len(diagonal) + 1] += diagonal
    return matrix
