"""Keeping a gate open when labels come only for the cases that it acts on."""

from dataclasses import dataclass, replace

import numpy as np

from .._core.arrays import divide
from ._prices import Plan, prices_on_rows, switches
from ._records import Cases, Entries, SparseMatrix, Sums

_USUAL_ACTIONS = 80  # The recent cases are as many as usually bring this many actions.
_TRICKLE = 0.12  # This share of the usual actions is always let through.
_WIDENING = 1.6  # A threshold may let through this many times the cases that labels have covered.
_MOST_MISSED = 1 / 16  # A gate that was never open is taken to miss at most this share of cases.
_LATEST = 16  # So many labelled cases show how far down the scores the labels reach.


@dataclass(frozen=True)
class LabelCoverage:
    """Whether the decisions that get labels are like all those served, in how many were a "no"."""

    served: int = 0
    served_no: int = 0
    first_no: tuple[float, ...] = ()  # These are the shares of noes in the first 1, 2, 4, ...
    count: int = 0  # So many decisions have had a label.
    labelled: float = 0.0  # This is their total weight.
    labelled_no: float = 0.0

    def serving(self, actions: np.ndarray) -> "LabelCoverage":
        served, no = self.served + actions.size, self.served_no + int((actions == 0).sum())
        first_no = self.first_no + (no / served,) * (served.bit_length() - len(self.first_no))
        return replace(self, served=served, served_no=no, first_no=first_no)

    def labelling(self, actions: np.ndarray, weights: np.ndarray) -> "LabelCoverage":
        return replace(
            self,
            count=self.count + int(np.count_nonzero(weights)),
            labelled=self.labelled + float(weights.sum()),
            labelled_no=self.labelled_no + float(weights[actions == 0].sum()),
        )

    def lacks_noes(self, evidence: int) -> bool:
        """Labels that are merely late are those of the first cases, so it compares those too."""
        if not self.served or self.count < 2:
            return False
        share = min(self.first_no[: self.count.bit_length()][-1], self.served_no / self.served)
        return self.count * share >= evidence and self.labelled_no < self.labelled * share / 4

    @property
    def reviewed(self) -> int | None:
        """If only the yeses get labels, or only the noes, how many of those have been served."""
        if not self.served:
            return None
        noes = self.served_no / self.served
        if self.labelled_no < self.labelled * noes / 4:
            return self.served - self.served_no
        if self.labelled - self.labelled_no < self.labelled * (1 - noes) / 4:
            return self.served_no
        return None


def without_stale(labelled: Cases, shut_rows: np.ndarray) -> Cases:
    """A row that is all but shut keeps only its latest labels, so that they can reopen it."""
    for row in shut_rows:
        stale = np.flatnonzero(labelled.weights[:, row])[: -_LATEST // 2]
        labelled = labelled[np.delete(np.arange(len(labelled)), stale)]
    return labelled


def labelled_actions(entries: Entries, stream: Sums, labelled: Cases) -> np.ndarray:
    """How many of the stream's labelled actions have counted in each entry."""
    case_weights = divide(labelled.weights.sum(0), np.count_nonzero(labelled.weights, 0))
    return SparseMatrix(entries.picks, entries.used).times(
        divide(np.abs(stream.effects), case_weights)
    )


def exploring(
    plans: list[Plan], prices: np.ndarray, last: np.ndarray, served: Cases, usual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The prices, kept to where labels can correct them, and the share of cases that each misses.

    A price that lets no case through would never fall again, and one that is far below the latest
    labelled cases would let a flood through. The share is 0 unless the entry is all but shut.

    Args:
        plans: The first is for the limits that need labels.
        usual: The share of the stream's cases that each entry has acted on, and had labels for.
    """
    late, row_prices, prices = plans[0], prices_on_rows(plans, prices), prices.copy()
    missed = np.zeros(len(prices))

    def thresholds(cases: Cases, place: int, price: float, side: float) -> np.ndarray:
        """The sizes of this entry's price at which each decision would change, largest first."""
        costs = late.matrix.some(place).along(cases.costs)
        scores = cases.priced(row_prices).reshape(costs.shape) + price * costs
        return switches(scores, side * costs, costs, scores.argmax(1))[0][::-1]

    for place, entry in enumerate(late.numbers):
        price, side = prices[entry], np.sign(prices[entry] or last[entry])
        if not side:
            continue
        recent = served[-round(_USUAL_ACTIONS / max(usual[entry], 1e-9)) :]
        trickle = max(int(_TRICKLE * usual[entry] * len(recent)), 3)
        levels = np.append(thresholds(recent, place, price, side), 0)
        latest = np.flatnonzero(late.cases.weights[:, late.matrix.picks[place, 0]])[-_LATEST:]
        lowest = thresholds(late.cases[latest], place, price, side).min(initial=np.inf)
        most = int(_WIDENING * np.count_nonzero(levels >= lowest)) + trickle
        prices[entry] = side * np.clip(abs(price), *levels.take([most, trickle], mode="clip"))
        if abs(price) > levels.take(3 * trickle // 2, mode="clip"):
            missed[entry] = max(usual[entry], min(len(levels) / len(recent), _MOST_MISSED))
    return prices, missed
