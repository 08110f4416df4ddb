"""P_t's dual for sampled constraints, solved before the step whose loss is to carry the prices."""

from typing import Any, NamedTuple

import numpy as np

from .._indexed import KIND
from ..solvers._box_qp import solve_box_qp
from . import guard, queues, trust
from .filter import SETTLED
from .metric import Base
from .rows import MEAN_RATE
from .state import Dual, State
from .table import Entry

MARGIN = 0.5  # standard errors, by default
_HORIZON = 6  # steps in which the plan means to bring a value to its limit
_NOISE = 1.5  # the weight of N beside G
_FRESH, _STALE = 100, 200  # steps for which rows count as fresh, and more that double the response
_EARLY = {True: 200, False: 600}  # the margin starts 3 times as wide if smooth, and otherwise 7
_EARLY_STEPS = 100  # in which that excess halves
_FREE, _DEAR = 3, 0.04  # a free margin is 3 times as wide, and a price of 0.04γ halves that
_BAND, _EARLY_BAND = 1 / 8, 1 / 4  # of the room between two limits, that each margin may take
_INSIDE = 1 / 2  # of the way from a measured figure's limit to the nearer end of its range
_NEAR = 3  # standard errors from its aim, within which an entry's rows are refreshed sooner


class Orders(NamedTuple):
    """What the rest of the optimizer asks of the plan."""

    aims: dict[str, np.ndarray] = {}  # in place of a calibrated constraint's limits and margin
    frozen: frozenset[str] = frozenset()  # these seem impossible, so their queues stop growing
    priced: dict[str, float] = {}  # what each unit of an indexed constraint's weight costs


class Plan(NamedTuple):
    duals: list[Dual]
    spent: list[bool]  # the entries whose λ could be no larger
    prices: list[float]  # Mᵀλ, for each row
    near: list[bool]  # the rows behind entries that are at or near a limit
    lags: list[float]  # for each row, the standard errors by which its entry is off its aim
    gram: np.ndarray  # G, for the entries


class _Forecast(NamedTuple):
    """Over the horizon, the entries change by unpriced − response @ λ."""

    unpriced: np.ndarray
    response: np.ndarray
    sizes: list[float]  # the diagonal of G + N
    energies: list[float]
    force: np.ndarray  # G + N
    gram: np.ndarray


class _Room(NamedTuple):
    """What P_t allows each entry."""

    duals: list[Dual]  # with this step's queues, and the last step's λ
    slacks: list[tuple[float, float]]  # how far the value may fall and rise
    bounds: list[tuple[float, float]]  # how far λ may go below 0 and above it
    diagonal: list[float]  # of the response, made safe to solve with


def plan(
    state: State, base: Base, margin: float, queue: dict[str, Any], orders: Orders, wait: int
) -> Plan:
    """The multipliers, each within its queue, that bring the values within their limits."""
    entries, slopes = state.table.linearise(state.rows)
    forecast = _forecast(state, slopes, base, wait)
    room = _room(state, entries, forecast, base, margin, queue, orders)
    found = wanted = _solve(forecast, room)
    if len(entries) > 1 and min(forecast.energies) > 0 and not queues.given(queue):
        found = _trusted(wanted, entries, slopes, forecast, room)
    share = guard.share(found, forecast.force, np.array(room.bounds)) if base.linear else 1
    duals, spent, near, lags = [], [], [], []
    for entry, multiplier, push, dual, (fall, rise), (below, above) in zip(
        entries, found.tolist(), wanted.tolist(), room.duals, room.slacks, room.bounds, strict=True
    ):
        most = above if push > 0 else below if push else max(below, above)
        full = abs(push) >= queues.FULL * most
        spent.append(full and queues.warmth(entry, base.linear) == 1)
        near.append(multiplier != 0 or min(-fall, rise) < _NEAR * entry.error)
        miss = abs(rise if multiplier > 0 else fall) if multiplier else max(fall, -rise, 0)
        lags.append(miss / (entry.error + 1e-100))
        if entry.live and not entry.sketched:  # the price holds while its rows are sketched afresh
            multiplier = min(max(dual.multiplier, -dual.lower), dual.upper)
        multiplier *= share
        mean = dual.mean + MEAN_RATE * (multiplier - dual.mean)
        duals.append(dual._replace(multiplier=multiplier, mean=mean))
    prices = [dual.multiplier for dual in duals]
    if slopes is not None:
        prices, near = (prices @ slopes).tolist(), (near @ (slopes != 0)).tolist()
        lags = (np.array(lags)[:, None] * (slopes != 0)).max(0).tolist()
    for name in orders.priced.keys() & state.table.rows.keys():
        row = state.table.rows[name].start
        prices[row], near[row] = orders.priced[name] * state.rows[row].usual, True
    return Plan(duals, spent, prices, near, lags, forecast.gram)


def _trusted(
    wanted: np.ndarray,
    entries: list[Entry],
    slopes: np.ndarray | None,
    forecast: _Forecast,
    room: _Room,
) -> np.ndarray:
    """The λ to use. An entry that is well inside its limits lets go of its mean price at once."""
    (below, above), (fall, rise) = np.array(room.bounds).T > 0, np.array(room.slacks).T
    means, opposed = np.array([(dual.mean, dual.opposed) for dual in room.duals]).T
    sides = np.where(wanted, np.sign(wanted), 1.0 * above - below)
    opposed = trust.opposition(forecast.gram, slopes, sides, opposed)
    room.duals[:] = [
        d._replace(opposed=c) for d, c in zip(room.duals, opposed.tolist(), strict=True)
    ]
    near = np.minimum(-fall, rise) < [_NEAR * entry.error * _reach(entry) for entry in entries]
    roots, held = np.sqrt(forecast.energies), (below | above) & (near | (wanted != 0))
    return trust.shorten(wanted, means * held, opposed, forecast.force / roots / roots[:, None])


def _room(
    state: State,
    entries: list[Entry],
    forecast: _Forecast,
    base: Base,
    margin: float,
    queue: dict[str, Any],
    orders: Orders,
) -> _Room:
    """Advance the queues by equation (8), and set each entry's aim."""
    names = [name for name, spec in state.table.specs.items() for _ in range(spec.size)]
    room, own = _Room([], [], [], []), forecast.response.diagonal().tolist()
    for n, (lower, upper) in enumerate(state.table.limits(orders.aims)):
        entry, name = entries[n], names[n]
        spec = state.table.specs[name]
        floor = queues.floor(forecast.energies[n], forecast.sizes[n], entry, base.linear)
        floor *= state.guard.caution
        excesses, frozen = (lower - entry.value, entry.value - upper), name in orders.frozen
        dual = queues.advance(state.duals[n], excesses, floor, queue, frozen, base.linear)
        errors = (
            margin if dual.opposed > trust.OPPOSED else _errors(margin, entry, dual, spec.smooth)
        )
        usable = entry.live and entry.sketched and entry.defined and own[n] > 1e-200
        usable = usable and spec.kind != KIND
        room.duals.append(dual)
        room.slacks.append(
            _slack(entry, lower, upper, 0 if name in orders.aims else errors, spec.smooth)
        )
        room.bounds.append((dual.lower, dual.upper) if usable else (0.0, 0.0))
        room.diagonal.append(own[n] * (1 + 1e-8) if usable else 1.0)  # rows may be parallel
    return room


def _solve(forecast: _Forecast, room: _Room) -> np.ndarray:
    """λ, from the last step's as a first guess."""
    response, unpriced = forecast.response, forecast.unpriced
    response.flat[:: len(response) + 1] = room.diagonal
    slacks, bounds = np.array(room.slacks).T, np.array(room.bounds).T
    guess = np.array([dual.multiplier for dual in room.duals])
    return solve_box_qp(response, unpriced, slacks, bounds, guess, 1e-12 * abs(unpriced))[0]


def _forecast(state: State, slopes: np.ndarray | None, base: Base, wait: int) -> _Forecast:
    """With momentum β, a value that moves at velocity u changes over the next h steps by

        A u + B (a − G λ) + h · drift,   A = β (1 − βʰ) / (1 − β),   B = h − A

    where a is the velocity that the loss alone would give it. The rows' sampling noise N is added
    to G, which draws λ toward its running mean where J̄ is least to be trusted. Rows that wait
    long for their turn, as those of a large vector do, are doubted in the same way.
    """
    rows, carried = state.rows, base.beta * (1 - base.beta**_HORIZON) / (1 - base.beta)
    pushed = _HORIZON - carried
    noise = np.array([row.gradient.noise / (row.usual or 1) for row in rows])
    force, doubt = state.gram + np.diag(noise), _NOISE * noise
    for span in state.table.rows.values():
        if wait > _FRESH and span.stop - span.start > 1:
            doubt[span] += (wait - _FRESH) / _STALE * force.diagonal()[span].mean()
    response = pushed * base.rate * (state.gram + np.diag(doubt))
    unpriced = response.dot([row.mean_price for row in rows]) + [
        carried * row.velocity / max(2 * row.interval / _HORIZON, 1)
        + pushed * row.mean_velocity
        + _HORIZON * row.estimate.trust * row.estimate.drift
        for row in rows
    ]
    energies, gram = state.energies, state.gram
    if slopes is not None:
        energies = (energies * (slopes != 0)).max(1)
        force, response = slopes @ force @ slopes.T, slopes @ response @ slopes.T
        unpriced, gram = slopes @ unpriced, slopes @ gram @ slopes.T
    return _Forecast(unpriced, response, force.diagonal().tolist(), energies.tolist(), force, gram)


def _errors(margin: float, entry: Entry, dual: Dual, smooth: bool) -> float:
    """How many standard errors inside its limits to aim.

    The margin starts wide, while the errors themselves are least known, and more so for a measured
    figure, whose slope is unknown too. It costs λ · its width in loss, so the default is wider
    where λ is low. Where λ is high it narrows to the filter's trust, since an error that comes
    from doubtful checks is overstated. What the user asks for beyond the default is always kept.
    """
    if entry.sightings > SETTLED:
        factor = max(_FREE / (1 + abs(dual.mean) / (_DEAR * dual.floor)), entry.trust)
        margin += min(margin, MARGIN) * (factor - 1)
    return margin * (1 + _EARLY[smooth] / (_EARLY_STEPS + entry.steps))


def _slack(
    entry: Entry, lower: float, upper: float, errors: float, smooth: bool
) -> tuple[float, float]:
    """How far the smooth value may fall and rise over the horizon, to end `errors` inside."""
    most = (upper - lower) * (_BAND if entry.sightings > SETTLED else _EARLY_BAND)
    if most == np.inf and not smooth:  # a rare group's rate must not be aimed below 0
        limit = upper if upper < np.inf else lower
        most = _INSIDE * max(min(entry.most - limit, limit - entry.least), 0)
    inset, reach = min(errors * entry.error, most), _reach(entry)
    return (lower + inset - entry.value) * reach, (upper - inset - entry.value) * reach


def _reach(entry: Entry) -> float:
    """The smooth value's change over one horizon, for each unit by which the figure is to change.

    A constraint that is given now and then takes two of its intervals to make up a difference.
    """
    return 1 / max(entry.slope, entry.units) / max(2 * entry.interval / _HORIZON, 1)
