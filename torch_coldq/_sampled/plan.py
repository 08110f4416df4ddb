"""P_t's dual for sampled constraints, solved before the step whose loss is to carry the prices."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..solvers._box_qp import solve_box_qp
from .metric import Base
from .state import Dual, State
from .table import Entry

_HORIZON = 6  # steps in which the plan means to bring a value to its limit
_EARLY = {True: 200, False: 600}  # the margin starts 3 times as wide if smooth, and otherwise 7
_NOISE = 1.5  # the weight of N beside G
_FORCE = 2.0  # γ lets one entry's term be this many times as long as the loss's gradient
_DECAY, _GROWTH = 0.005, 0.025  # η, and a step's increment as a share of Q
_CEILING = 5  # Q grows no further than this many times γ
_WARM_UP = 50  # sightings over which γ rises from 0, under a base like SGD


class Plan(NamedTuple):
    duals: list[Dual]
    spent: list[bool]  # the entries whose λ could be no larger
    prices: list[float]  # Mᵀλ, for each row
    near: list[bool]  # the rows behind entries that are at or near a limit
    lags: list[float]  # for each row: the standard errors by which its entry is off its aim


def plan(
    state: State,
    base: Base,
    margin: float,
    queue: dict[str, Any],
    stalled: set[str],
    aims: dict[str, np.ndarray],
) -> Plan:
    """The multipliers that bring the values within their limits over the next h steps.

    With momentum β, a value c that moves at speed u becomes

        c + A u + B (a − G λ) + h · drift,   A = β (1 − βʰ) / (1 − β),   B = h − A

    where a is the speed that the loss alone would give it. The rows' sampling noise N is added to
    G, which draws λ toward its running mean where J̄ is least to be trusted.

    The `aims` of a calibrated constraint stand in for its limits, and include their own margin.
    """
    rows, (entries, slopes) = state.rows, state.table.linearise(state.rows)
    coast = base.beta * (1 - base.beta**_HORIZON) / (1 - base.beta)
    drive = _HORIZON - coast
    noise = np.diag([row.gradient.noise / (row.usual or 1) for row in rows])
    force, response = state.gram + noise, (drive * base.rate) * (state.gram + _NOISE * noise)
    unpriced = response.dot([row.price for row in rows]) + [
        coast * row.speed + drive * row.heading + _HORIZON * row.estimate.drift for row in rows
    ]
    energies = state.energies
    if slopes is not None:
        energies = (energies * (slopes != 0)).max(1)
        force, response = slopes @ force @ slopes.T, slopes @ response @ slopes.T
        unpriced = slopes @ unpriced

    sizes, gains = force.diagonal().tolist(), response.diagonal().tolist()
    names = [name for name, spec in state.table.specs.items() for _ in range(spec.size)]
    duals, rooms, bounds = [], [], []
    for n, (entry, limits) in enumerate(zip(entries, state.table.limits(aims), strict=True)):
        floor, frozen = _floor(float(energies[n]), sizes[n], entry, base), names[n] in stalled
        duals.append(_queues(state.duals[n], entry, limits, floor, queue, frozen, base.linear))
        rooms.append(
            _room(
                entry, limits, margin * (names[n] not in aims), state.table.specs[names[n]].smooth
            )
        )
        free = entry.live and entry.sketched and gains[n] > 1e-200
        bounds.append((duals[n].lower, duals[n].upper) if free else (0.0, 0.0))
        response[n, n] = gains[n] * (1 + 1e-8) if free else 1.0  # rows may be parallel
    guess = np.array([dual.multiplier for dual in duals])
    found, _ = solve_box_qp(
        response, unpriced, np.array(rooms).T, np.array(bounds).T, guess, 1e-12 * abs(unpriced)
    )
    share = _share(found, force, bounds, sizes)

    spent, near, lags = [], [], []
    for n, (entry, multiplier) in enumerate(zip(entries, found.tolist(), strict=True)):
        dual = duals[n]
        spent.append(
            abs(multiplier) >= 0.999 * bounds[n][multiplier > 0]
            if multiplier
            else not any(bounds[n])
        )
        spent[n] |= share < 1 and multiplier != 0
        spent[n] &= _warmth(entry, base) == 1
        if entry.live and not entry.sketched:  # the price holds while its rows are sketched afresh
            multiplier = min(max(dual.multiplier, -dual.lower), dual.upper)
        duals[n] = dual._replace(multiplier=share * multiplier)
        near.append(multiplier != 0 or min(-rooms[n][0], rooms[n][1]) < 3 * entry.error)
        miss = abs(rooms[n][multiplier > 0]) if multiplier else max(rooms[n][0], -rooms[n][1], 0)
        lags.append(miss / (entry.error + 1e-100))
    prices = [dual.multiplier for dual in duals]
    if slopes is not None:
        prices, near = (prices @ slopes).tolist(), (near @ (slopes != 0)).tolist()
        lags = (np.array(lags)[:, None] * (slopes != 0)).max(0).tolist()
    return Plan(duals, spent, prices, near, lags)


def _room(entry: Entry, limits: list[float], margin: float, smooth: bool) -> tuple[float, float]:
    """How far the smooth value may fall and rise, to end `margin` standard errors inside.

    The margin starts wider, while the errors themselves are least known, and more so for a measured
    figure, whose slope is unknown too. Two limits keep at least half of the room between them.
    """
    lower, upper = limits
    inset = min(
        margin * (1 + _EARLY[smooth] / (100 + entry.steps)) * entry.error, (upper - lower) / 4
    )
    slope = max(entry.slope, 1)
    return (lower + inset - entry.value) / slope, (upper - inset - entry.value) / slope


def _floor(energy: float, size: float, entry: Entry, base: Base) -> float:
    """γ = 2 √(E / (G + N)), the queue's floor in the task's own units."""
    floor = _FORCE * math.sqrt(energy / size) * _warmth(entry, base) if size > 0 else 0
    return floor if 0 < floor < 1e30 else 1.0  # no gradient gives no units


def _warmth(entry: Entry, base: Base) -> float:
    """The share of γ that is in use so far.

    The first rows may be far shorter than those that follow, as on data that the model already
    fits. A `linear` base would turn the price that they suggest into a ruinous step.
    """
    return min(entry.sightings / _WARM_UP, 1) if base.linear else 1


def _queues(
    last: Dual,
    entry: Entry,
    limits: list[float],
    floor: float,
    given: dict[str, Any],
    frozen: bool,
    linear: bool,
) -> Dual:
    """Equation (8) where the user has set γ. Otherwise, with the measured `floor` as γ:

        Q ← (0.995 + 0.025 · [violated, with λ at Q]) Q,   within [γ, 5γ]

    The growth compounds because E says little near the loss's own minimum, where it rises with the
    price. A `frozen` queue does not grow, or the price of an impossible limit would have no end.
    Under a `linear` base, which a high price can ruin, one that is not in full use falls with γ.
    """
    horizon = given.get("horizon")
    eta = given.get("eta") or (1 / horizon if horizon else _DECAY)
    gamma = given.get("gamma") or (horizon and given["epsilon"] * horizon)
    queues, fall = [], floor / max(last.floor, floor) if linear else 1
    for before, excess in (
        (last.lower, limits[0] - entry.value),
        (last.upper, entry.value - limits[1]),
    ):
        if excess == -math.inf:
            queues.append(0.0)
        elif gamma:
            queues.append(max((1 - eta) * before + max(excess, 0) * (before > 0), gamma))
        else:
            pressed = excess > 0 and abs(last.multiplier) >= 0.999 * before > 0
            change = 1 - eta + _GROWTH if pressed else (1 - eta) * fall
            grown = min(change * before, _CEILING * floor)
            queues.append(min(max(grown, floor), before if frozen and before else math.inf))
    lower, upper = queues
    return Dual(last.multiplier, lower, upper, floor)


def _share(
    multipliers: np.ndarray,
    force: np.ndarray,
    bounds: list[tuple[float, float]],
    sizes: list[float],
) -> float:
    """The factor on λ with which all the entries together push only as hard as one of them may."""
    active = multipliers.nonzero()[0].tolist()
    if len(active) < 2:
        return 1.0
    allowed = sum(max(bounds[n]) ** 2 * sizes[n] for n in active) / len(active)
    length = multipliers @ force @ multipliers
    return math.sqrt(allowed / length) if length > allowed > 0 else 1.0
