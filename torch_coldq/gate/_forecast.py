"""Forecasting the cases to come, as a weighted sample of the recent ones.

Time is measured in *events*, so that the constants suit any rate. An event is a case with the
rarer outcome, such as a flag under a cap of 1%, or a miss under a floor of 99%. An entry's
*horizon* is the number of cases that bring _HORIZON_EVENTS events.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._core.arrays import divide
from ._records import MAX_WINDOW, Cases, Entries, at_actions, extremes

_HORIZON_EVENTS = 10
_LOOK_BACK = 0.25  # A forecast looks back over at least this share of the period that remains.
_MAX_LOOK_BACKS = 30  # A case that is this many look-backs old is dropped, as its weight is tiny.
_REPAY_HORIZONS = 3  # A limit that needs no labels repays its debt over this many horizons.
# Late labels show a price's effect late, so the time to repay grows by this multiple of the delay.
# An entry with two bounds takes longer, as repaying too much would break the other one.
_REPAY_DELAYS = 0.4
_REPAY_DELAYS_TWO_SIDED = 4
# An incident is over once spending has fallen to this share of the forecast, at these log odds.
_LULL_RATE = 0.25
_LULL_LOG_ODDS = 6


@dataclass(frozen=True)
class Scale:
    """How far decisions can move each entry, judging by the recent cases."""

    weight: np.ndarray  # This is the mean weight of one case.
    reach: np.ndarray  # This is the width of the range of figures that decisions could give.
    room: np.ndarray  # The figure could be this far inside each bound. The shape is (2, entries).
    horizon: np.ndarray

    @classmethod
    def of(cls, entries: Entries, cases: Cases) -> "Scale":
        weight, matrix = entries.weigh(cases.weights.sum(0))
        least, most = extremes(matrix.by_decision(cases.effects))
        ends = divide(np.stack([most.sum(0), least.sum(0)]), weight)
        reach = ends[0] - ends[1]
        room = entries.signs * (entries.finite_bounds - ends)
        # The rarer outcome's share is the distance from a bound to the nearer end, over the reach.
        to_end = np.where(entries.signs, np.abs(np.minimum(room, reach - room)), np.inf).min(0)
        ranges = most - least
        effective_size = divide(ranges.sum(0) ** 2, (ranges**2).sum(0))
        event_rate = divide(np.minimum(to_end, reach / 2), reach) * effective_size / len(cases)
        horizon = _HORIZON_EVENTS / np.maximum(event_rate, _HORIZON_EVENTS / MAX_WINDOW)
        return cls(weight=weight / len(cases), reach=reach, room=room.clip(0), horizon=horizon)


@dataclass(frozen=True)
class Forecast:
    """The cases to come, for some of the gate's entries."""

    indices: np.ndarray  # These are the positions of `entries` among all of the gate's.
    entries: Entries
    cases: Cases
    counts: np.ndarray  # Each case stands for this many future ones. The shape is (cases, entries).
    batch_size: int = 0  # This many of the last cases are being decided now, and count once more.
    scale: Scale | None = None  # Hard entries have no scale, as their whole excess is due.
    delay: np.ndarray | float = 0.0  # Labels come this many cases late.
    min_lull: float = 0.0  # A lull must last more cases than this to show that an incident is over.

    def without_past_incidents(self, prices: np.ndarray, row_prices: np.ndarray) -> "Forecast":
        """Drop the cases from before a lull, in which these prices would have let few through.

        An incident is a surge of high scores. Its cases would otherwise keep a cap's price high
        long after its end. If there is no such lull, this forecast itself is returned.
        """
        cases = self.cases
        caps = np.flatnonzero((prices[self.indices] > 0) & self.entries.is_mean)
        if not len(caps) or self.min_lull >= len(cases):
            return self
        rows = self.entries.picks[caps, 0]
        counts, weights = self.counts[:, caps], cases.weights[:, rows]

        # Count as events what each case would spend at these prices, beyond its cheapest action.
        effects = cases.effects.take(rows, -1).reshape(-1, cases.scores.shape[2], len(rows))
        actions = cases.priced(row_prices).argmax(2).ravel()
        spent = at_actions(effects, actions) - extremes(effects)[0]
        spent = spent.reshape(len(cases), -1, len(rows)).sum(1)
        events = spent * divide(spent.sum(0), np.square(spent).sum(0))
        expected = weights * divide((counts * events).sum(0), (counts * weights).sum(0))

        # The lull starts where the Poisson log-likelihood ratio, summed back from now, is largest.
        log_odds = ((1 - _LULL_RATE) * expected + np.log(_LULL_RATE) * events)[::-1].cumsum(0)
        in_lull = np.arange(len(cases))[::-1, None] <= log_odds.argmax(0)
        over = (log_odds.max(0) > _LULL_LOG_ODDS) & (in_lull.sum(0) > self.min_lull)
        over &= (counts * events * ~in_lull).sum(0) > _LULL_RATE * (counts * events).sum(0)
        if not over.any():
            return self
        kept = counts * (in_lull | ~over)
        # The last surge passed, so one in the current batch is only half expected to last.
        kept[len(kept) - self.batch_size :, over] /= 2
        revised = self.counts.copy()
        revised[:, caps] = kept * divide(counts.sum(0), kept.sum(0))
        return replace(self, counts=revised)


def forecast_served(
    entries: Entries,
    marked: np.ndarray,
    window: Cases,
    batch: Cases,
    remaining: int = 0,
    length: int = 0,
) -> Forecast:
    """Forecast the current batch and the cases after it, for marked entries that need no labels.

    Args:
        window: The recent cases, which end with the batch.
        remaining, length: For hard entries, the period's cases after the batch, and in all.
    """
    indices, entries = np.flatnonzero(marked), entries[marked]
    cases = window if len(window) >= len(batch) else batch
    scale = Scale.of(entries, cases)
    if not length:
        ahead = _REPAY_HORIZONS * scale.horizon
        cases, counts = _weigh_by_age(cases, look_back=ahead, ahead=ahead)
        return Forecast(indices, entries, cases, counts, batch_size=len(batch), scale=scale)
    look_back = np.maximum(scale.horizon, _LOOK_BACK * remaining)
    cases, counts = _weigh_by_age(cases, look_back, ahead=np.array(remaining))
    # A period's budget can wait for busy hours to return, so only a long lull ends an incident.
    min_lull = remaining + min(length, len(window) / 2)
    return Forecast(indices, entries, cases, counts, batch_size=len(batch), min_lull=min_lull)


def forecast_labelled(entries: Entries, window: Cases, outstanding_weight: np.ndarray) -> Forecast:
    """Forecast for the entries that need labels, given the weight of the labels still to come."""
    indices, entries = np.flatnonzero(entries.needs_labels), entries[entries.needs_labels]
    scale = Scale.of(entries, window)
    last_batch_size = 2 * window.ages[-1]
    horizon = np.maximum(scale.horizon, last_batch_size)
    delay = divide(outstanding_weight[indices], scale.weight)
    ahead = horizon + delay * np.where(entries.signs.all(0), _REPAY_DELAYS_TWO_SIDED, _REPAY_DELAYS)
    cases, counts = _weigh_by_age(window, horizon + delay, ahead)
    min_lull = 2 * delay.max()
    return Forecast(indices, entries, cases, counts, scale=scale, delay=delay, min_lull=min_lull)


def _weigh_by_age(
    cases: Cases, look_back: np.ndarray, ahead: np.ndarray
) -> tuple[Cases, np.ndarray]:
    """The recent cases, and how many of the next `ahead` cases each stands for.

    The counts fall as 1 / (look_back + age)², whose long tail steadies the forecast.
    """
    max_age = cases.ages[-1] + _MAX_LOOK_BACKS * look_back.max()
    cases = cases[-np.count_nonzero(cases.ages <= max_age) :]
    decay = 1 / np.square(look_back + cases.ages[:, None])
    return cases, decay * (ahead / decay.sum(0))
