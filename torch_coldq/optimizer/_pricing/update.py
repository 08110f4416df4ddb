"""Learning from a step that has been taken: the metric, the rows' gradients, and their values."""

import math
from functools import partial

import numpy as np

from ..._core.arrays import opponent
from ..._core.indexed import INDEXED, Response
from ..._core.records import copied
from ..._torch.pool import Mean, RowGradient
from .._result import Result
from .metric import Base
from .plan import Plan


def writable(plan: Plan, base: Base) -> Plan:
    """A copy of the plan whose rows and shared state the functions below may change."""
    plan = copied(plan)
    plan.tracked = {name: copied(constraint) for name, constraint in plan.tracked.items()}
    for constraint in plan.tracked.values():
        constraint.rows = [row.copy() for row in constraint.rows]
    plan.rows = [row for constraint in plan.tracked.values() for row in constraint.rows]
    plan.shared = copied(plan.shared)
    plan.shared.metric = copied(plan.shared.metric)
    plan.base = base
    return plan


def use_gradient(
    plan: Plan, means: dict[str, Mean], gradient: np.ndarray, step: np.ndarray
) -> dict[int, RowGradient]:
    """Learn the metric from the step's gradient, unless the pass was given up for a row.

    Returns:
        The weight and the gradient of each row that was differentiated in this step.
    """
    weights = plan.row_weights(means)
    factors = plan.row_factors(weights)
    row_spans = plan.shared.row_spans
    fresh = {
        row_spans[name].start + n: row.gradient
        for name, mean in means.items()
        for n, row in mean.rows.items()
    }
    if plan.idle:
        index = plan.charged.index(1.0)
        if factors[index]:
            fresh[index] = gradient / factors[index]
    else:
        # The loss's own gradient is known only if every row that had a term was differentiated.
        priced = [n for n, factor in enumerate(factors) if factor]
        loss_gradient = None
        if not priced:
            loss_gradient = gradient
        elif fresh.keys() >= set(priced):
            loss_gradient = gradient - sum(factors[n] * fresh[n] for n in priced)
        plan.shared.metric.learn(step, gradient, loss_gradient, plan.base)
    return {index: RowGradient(weights[index], row) for index, row in fresh.items()}


def refresh_gradients(plan: Plan, fresh: dict[int, RowGradient], reuse: int) -> None:
    """Check the filter against each fresh gradient, blend that into J̄, and recompute G and E."""
    shared = plan.shared
    step_sizes = shared.metric.step_sizes(plan.base, plan.sketch.counts)
    any_indexed = any(c.spec and c.spec.kind == INDEXED for c in plan.tracked.values())
    if fresh:
        shared.gradients = shared.gradients.copy()
    for index, (weight, sample) in fresh.items():
        row = plan.rows[index]
        difference = sample - shared.gradients[index]
        if row.gradient.samples:
            shortfall = float(difference @ shared.metric.mean_step)
            row.estimate.check(shortfall, min(row.gradient.age, reuse), row.usual_weight)
        if any_indexed:
            row.gradient.square = float(sample**2 @ step_sizes)
        share = row.gradient.add(weight, float(difference**2 @ step_sizes))
        shared.gradients[index] += share * difference
    shared.update_products(step_sizes, plan.sketch.starts)


def observe_figures(plan: Plan, means: dict[str, Mean]) -> None:
    for name, constraint in plan.tracked.items():
        if name in means:
            constraint.observe(means[name])
        else:
            for row in constraint.rows:
                row.skip()


def follow_step(plan: Plan, step: np.ndarray, reuse: int) -> None:
    """Predict each row's value at the new weights."""
    if not plan.sketch.whole:
        step = plan.sketch.counts * step
    velocities = plan.shared.gradients.dot(step).tolist()
    prices, misses, beta = plan.charged, plan.misses, plan.base.beta
    for name, span in plan.shared.row_spans.items():
        spec = plan.tracked[name].spec
        assert spec is not None
        for n, row in enumerate(plan.rows[span], span.start):
            row.follow(velocities[n], prices[n], misses[n], beta, spec)
    metric = plan.shared.metric
    metric.mean_step = metric.mean_step + 2 / (reuse + 1) * (step - metric.mean_step)


def results(plan: Plan, means: dict[str, Mean]) -> dict[str, Result]:
    """How each of the step's constraints stood at its start."""
    entry_spans = plan.entry_spans

    def opponent_of(start: int, entry: int) -> tuple[str, int] | None:
        prices = np.array([dual.mean for c in plan.tracked.values() for dual in c.duals])
        return opponent(plan.gram, prices, entry_spans, start + entry)

    found = {}
    for name, mean in means.items():
        constraint = plan.tracked[name]
        entries, _ = constraint.entries(reported=True)
        found[name] = Result(
            values=[entry.value if entry.observations else math.nan for entry in entries],
            errors=[entry.error if entry.observations > 1 else math.nan for entry in entries],
            multipliers=[dual.multiplier for dual in constraint.duals],
            queues=np.array([(dual.lower, dual.upper) for dual in constraint.duals]).T,
            saturations=plan.saturated[entry_spans[name]],
            slopes=[entry.slope for entry in entries],
            allowances=constraint.allowances(),
            response=_response(plan, name) if mean.spec.kind == INDEXED else None,
            opponent=partial(opponent_of, entry_spans[name].start),
        )
    return found


def _response(plan: Plan, name: str) -> Response:
    """What an indexed constraint's ledger needs to know of this step."""
    index = plan.shared.row_spans[name].start
    gradient = plan.rows[index].gradient
    return Response(
        gradient_square=0.0 if gradient.age else gradient.square,
        loss_square=float(plan.shared.energies[index]),
        lr=plan.base.lr,
        beta=plan.base.beta,
        proportional=plan.base.proportional,
        floor_scale=plan.shared.guard.floor_scale,
        queue_scale=plan.shared.guard.queue_scale,
    )
