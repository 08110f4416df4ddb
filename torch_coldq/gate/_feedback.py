"""Noticing when labels come only for the cases that were acted on, and keeping the gate open then.

A gate that acts on nothing would get no more labels, and so could never learn that it may reopen.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._core.arrays import divide
from ._prices import GatePlan, breakpoints, prices_on_rows
from ._records import Cases, Entries, SparseMatrix, Sums

_RECENT_ACTIONS = 80  # Prices are judged on as many recent cases as usually bring so many actions.
_MIN_PASSED = 0.12  # This share of the usual actions is always let through.
_MAX_WIDENING = 1.6  # A price may pass this many times the cases that the latest labels cover.
_MAX_MISSED = 1 / 16  # A gate that was never open is taken to block at most this share of cases.
_LATEST_LABELS = 16  # This many labelled cases show how far down the scores the labels reach.


@dataclass(frozen=True)
class LabelCoverage:
    """Counts that compare the share of noes among the served decisions and the labelled ones."""

    served: int = 0
    served_no: int = 0
    first_no: tuple[float, ...] = ()  # These are the shares of noes in the first 1, 2, 4... served.
    count: int = 0  # This many decisions have had a label.
    labelled: float = 0.0  # This is the total sample weight of the labelled decisions.
    labelled_no: float = 0.0

    def add_served(self, actions: np.ndarray) -> "LabelCoverage":
        served = self.served + actions.size
        served_no = self.served_no + int((actions == 0).sum())
        doublings = served.bit_length() - len(self.first_no)
        first_no = self.first_no + (served_no / served,) * doublings
        return replace(self, served=served, served_no=served_no, first_no=first_no)

    def add_labelled(self, actions: np.ndarray, weights: np.ndarray) -> "LabelCoverage":
        return replace(
            self,
            count=self.count + int(np.count_nonzero(weights)),
            labelled=self.labelled + float(weights.sum()),
            labelled_no=self.labelled_no + float(weights[actions == 0].sum()),
        )

    def lacks_noes(self, min_expected: int) -> bool:
        """Whether the labels have far too few noes, where at least `min_expected` were expected."""
        if not self.served or self.count < 2:
            return False
        # Labels that are merely late belong to the first cases, which may have had fewer noes.
        share = min(self.first_no[: self.count.bit_length()][-1], self.served_no / self.served)
        return self.count * share >= min_expected and self.labelled_no < self.labelled * share / 4

    @property
    def selected(self) -> int | None:
        """If only the yeses get labels, or only the noes, how many of those have been served."""
        if not self.served:
            return None
        share_no = self.served_no / self.served
        if self.labelled_no < self.labelled * share_no / 4:
            return self.served - self.served_no
        if self.labelled - self.labelled_no < self.labelled * (1 - share_no) / 4:
            return self.served_no
        return None


def without_stale(labelled: Cases, shut_rows: np.ndarray) -> Cases:
    """Keep only the latest labels of each row that is nearly shut, so that they can reopen it."""
    for row in shut_rows:
        stale = np.flatnonzero(labelled.weights[:, row])[: -_LATEST_LABELS // 2]
        labelled = labelled[np.delete(np.arange(len(labelled)), stale)]
    return labelled


def labelled_actions(entries: Entries, stream: Sums, labelled: Cases) -> np.ndarray:
    """About how many of the stream's labelled actions have counted in each entry."""
    mean_weights = divide(labelled.weights.sum(0), np.count_nonzero(labelled.weights, 0))
    row_actions = divide(np.abs(stream.effects), mean_weights)
    return SparseMatrix(entries.picks, entries.used).times(row_actions)


def clip_for_exploration(
    plans: list[GatePlan],
    prices: np.ndarray,
    last_prices: np.ndarray,
    served: Cases,
    usual_share: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Clip the prices to the range in which new labels can correct them.

    A price that lets no case through would never fall again. One that is far below the scores of
    the latest labelled cases would let a flood through.

    Args:
        plans: The first is for the entries that need labels.
        usual_share: The share of the stream's cases that each entry has had labelled actions for.

    Returns:
        The prices, and the share of cases that each entry blocks if it is nearly shut, or else 0.
    """
    plan, row_prices = plans[0], prices_on_rows(plans, prices)
    prices = prices.copy()
    missed = np.zeros(len(prices))

    def thresholds(cases: Cases, column: int, price: float, side: float) -> np.ndarray:
        """The sizes of one entry's price at which each decision would change, largest first."""
        costs = plan.matrix.select(column).by_decision(cases.costs)
        scores = cases.priced(row_prices).reshape(costs.shape) + price * costs
        return breakpoints(scores, side * costs, costs, scores.argmax(1))[0][::-1]

    for column, entry in enumerate(plan.indices):
        price, usual = prices[entry], usual_share[entry]
        side = np.sign(price or last_prices[entry])
        if not side:
            continue
        recent = served[-round(_RECENT_ACTIONS / max(usual, 1e-9)) :]
        # A price of levels[k] lets k of the recent decisions through.
        levels = np.append(thresholds(recent, column, price, side), 0)
        row = plan.matrix.picks[column, 0]
        latest = np.flatnonzero(plan.cases.weights[:, row])[-_LATEST_LABELS:]
        lowest_labelled = thresholds(plan.cases[latest], column, price, side).min(initial=np.inf)
        fewest = max(int(_MIN_PASSED * usual * len(recent)), 3)
        most = int(_MAX_WIDENING * np.count_nonzero(levels >= lowest_labelled)) + fewest
        min_price, max_price = levels.take([most, fewest], mode="clip")
        prices[entry] = side * np.clip(abs(price), min_price, max_price)
        if abs(price) > levels.take(3 * fewest // 2, mode="clip"):
            missed[entry] = max(usual, min(len(levels) / len(recent), _MAX_MISSED))
    return prices, missed
