"""Which of the recent cases stand for those to come, and for how many of them."""

from dataclasses import dataclass, replace

import numpy as np

from .._core.arrays import divide
from ._records import MAX_WINDOW, Cases, Entries, at_actions, extremes

# Spans of time are counted in events, so that they fit any rate. An event is a case with the
# rarer outcome: a flag under a cap of 1%, or a miss under a floor of 99%.
_EVENTS = 10  # A horizon is as many cases as bring this many events.
_LOOK_BACK = 0.25  # The forecast remembers at least this share of the period that remains.
_UNHURRIED = 3  # A limit that needs no labels repays its debt over this many horizons.
# Late labels show a price's effect late, so a debt is repaid over these multiples of the delay.
# Between two limits an overshoot is an excess too, which calls for more patience.
_DELAYS, _DELAYS_IN_A_BAND = 0.4, 4
_FORGOTTEN = 30  # A case that is older than this many memories has too small a share to matter.
# An incident is over once spending has fallen to this share of the forecast, at these log odds.
_QUIET, _LOG_ODDS = 0.25, 6


@dataclass(frozen=True)
class Scale:
    """What decisions can do to each entry, by the recent cases."""

    weight: np.ndarray  # This is the mean weight of one case.
    reach: np.ndarray  # Decisions could move the figure over a range of this width.
    room: np.ndarray  # They could go this far inside each bound: (2, entries).
    horizon: np.ndarray  # So many cases bring _EVENTS events.

    @classmethod
    def of(cls, entries: Entries, cases: Cases) -> "Scale":
        weight, matrix = entries.scaled(cases.weights.sum(0))
        least, most = extremes(matrix.along(cases.effects))
        ends = divide(np.stack([most.sum(0), least.sum(0)]), weight)
        room, reach = entries.signs * (entries.finite_bounds - ends), ends[0] - ends[1]
        rarer = np.where(entries.signs, np.abs(np.minimum(room, reach - room)), np.inf).min(0)
        spans = most - least
        worth = divide(spans.sum(0) ** 2, (spans**2).sum(0))  # Uneven effects count as fewer cases.
        events = divide(np.minimum(rarer, reach / 2), reach) * worth / len(cases)
        horizon = _EVENTS / np.maximum(events, _EVENTS / MAX_WINDOW)
        return cls(weight=weight / len(cases), reach=reach, room=room.clip(0), horizon=horizon)


@dataclass(frozen=True)
class Forecast:
    """The cases to come, for some of the entries."""

    numbers: np.ndarray  # These are the entries' places among all of the gate's.
    entries: Entries
    cases: Cases
    shares: np.ndarray  # Each case stands for so many of those to come: (cases, entries).
    at_hand: int = 0  # The last so many cases are being decided, and also count for themselves.
    scale: Scale | None = None  # A period has none, as its whole debt is due by its end.
    delay: np.ndarray | float = 0.0  # Labels come this many cases late.
    patience: float = 0.0  # A shorter lull than this, in cases, is not the end of an incident.

    def after_incidents(self, prices: np.ndarray, row_prices: np.ndarray) -> "Forecast":
        """Without the cases from before a lull, in which these prices would have let few through.

        Cases from an incident would otherwise keep a cap's price high long after its end.
        """
        capped = np.flatnonzero((prices[self.numbers] > 0) & self.entries.is_mean)
        if not len(capped) or self.patience >= len(self.cases):
            return self
        cases, rows, shares = self.cases, self.entries.picks[capped, 0], self.shares[:, capped]
        effects = cases.effects.take(rows, -1).reshape(-1, cases.scores.shape[2], len(rows))
        spent = (
            at_actions(effects, cases.priced(row_prices).argmax(2).ravel()) - extremes(effects)[0]
        )
        spent = spent.reshape(len(cases), -1, len(rows)).sum(1)
        weights = cases.weights[:, rows]
        events = spent * divide(spent.sum(0), np.square(spent).sum(0))
        expected = weights * divide((shares * events).sum(0), (shares * weights).sum(0))
        # This is the log-likelihood ratio of a Poisson count, from the newest case backwards.
        odds = ((1 - _QUIET) * expected + np.log(_QUIET) * events)[::-1].cumsum(0)
        in_lull = np.arange(len(cases))[::-1, None] <= odds.argmax(0)
        over = (odds.max(0) > _LOG_ODDS) & (in_lull.sum(0) > self.patience)
        over &= (shares * events * ~in_lull).sum(0) > _QUIET * (shares * events).sum(0)
        if not over.any():
            return self
        kept = shares * (in_lull | ~over)
        # The last surge passed, so one in the batch at hand is only half expected to last.
        kept[len(kept) - self.at_hand :, over] /= 2
        revised = self.shares.copy()
        revised[:, capped] = kept * divide(shares.sum(0), kept.sum(0))
        return replace(self, shares=revised)


def forecast_served(
    entries: Entries, marked: np.ndarray, window: Cases, batch: Cases, remaining: int, length: int
) -> Forecast:
    """For the marked entries, which need no labels: the batch at hand and the cases after it.

    Args:
        window: The recent cases, which end with the batch.
        remaining, length: The period's cases after the batch, and in all. Without one, both are 0.
    """
    numbers, entries = np.flatnonzero(marked), entries[marked]
    cases = window if len(window) >= len(batch) else batch
    scale = Scale.of(entries, cases)
    if not length:
        ahead = _UNHURRIED * scale.horizon
        return Forecast(numbers, entries, *_shares(cases, ahead, ahead), len(batch), scale)
    memory = np.maximum(scale.horizon, _LOOK_BACK * remaining)
    # A period's budget can wait for busy hours to return, so only a long lull ends an incident.
    patience = remaining + min(length, len(window) / 2)
    cases, shares = _shares(cases, memory, np.array(remaining))
    return Forecast(numbers, entries, cases, shares, len(batch), patience=patience)


def forecast_labelled(entries: Entries, window: Cases, waiting: np.ndarray) -> Forecast:
    """For the entries that need labels. `waiting` is the weight of the labels still to come."""
    numbers, entries = np.flatnonzero(entries.needs_labels), entries[entries.needs_labels]
    scale = Scale.of(entries, window)
    horizon = np.maximum(scale.horizon, 2 * window.ages[-1])  # It is no less than a batch.
    delay = divide(waiting[numbers], scale.weight)
    ahead = horizon + delay * np.where(entries.signs.all(0), _DELAYS_IN_A_BAND, _DELAYS)
    cases, shares = _shares(window, horizon + delay, ahead)
    return Forecast(numbers, entries, cases, shares, 0, scale, delay, patience=2 * delay.max())


def _shares(cases: Cases, memory: np.ndarray, ahead: np.ndarray) -> tuple[Cases, np.ndarray]:
    """How many of the cases `ahead` each recent one stands for. The long tail steadies that."""
    cases = cases[-np.count_nonzero(cases.ages <= cases.ages[-1] + _FORGOTTEN * memory.max()) :]
    shares = 1 / np.square(memory + cases.ages[:, None])
    return cases, shares * (ahead / shares.sum(0))
