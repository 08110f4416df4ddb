"""A gate's warnings. They only read its state."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .limits import Batch
from .state import Clock, State, budget_left

_EVIDENCE = 100  # labelled cases that should have been of those passed over
_WEIGHTED_EVIDENCE = 1000  # with weights, a few labels may stand for many cases


@dataclass(frozen=True)
class Coverage:
    """Whether the decisions that get labels are like all those served, in how many were a "no"."""

    served: int = 0
    served_no: int = 0
    first_no: tuple[float, ...] = ()  # the share of noes among the first 1, 2, 4, ... served
    labelled: float = 0.0  # by weight
    labelled_no: float = 0.0

    def serving(self, actions: np.ndarray) -> "Coverage":
        served, no = self.served + actions.size, self.served_no + int((actions == 0).sum())
        first_no = self.first_no + (no / served,) * (served.bit_length() - len(self.first_no))
        return replace(self, served=served, served_no=no, first_no=first_no)

    def labelling(self, actions: np.ndarray, weights: np.ndarray) -> "Coverage":
        return replace(
            self,
            labelled=self.labelled + float(weights.sum()),
            labelled_no=self.labelled_no + float(weights[actions == 0].sum()),
        )

    def lacks_noes(self, evidence: int) -> bool:
        """Labels that are merely late are those of the first cases, so it compares those too."""
        if not self.served or self.labelled < 2:
            return False
        first = self.first_no[: int(self.labelled).bit_length()][-1]
        expected = self.labelled * min(first, self.served_no / self.served)
        return expected >= evidence and self.labelled_no < expected / 4


def selective_labels(batch: Batch, coverage: Coverage, weighted: bool) -> Iterator[tuple[str, str]]:
    entries, cases = batch.entries, batch.cases
    if cases.scores.shape[2] == 2 and coverage.lacks_noes(
        _WEIGHTED_EVIDENCE if weighted else _EVIDENCE
    ):
        # Precision is a ratio that a "no" adds nothing to, so it needs no other labels.
        counts_noes = entries.used @ cases.costs[:, :, 0].any((0, 1))
        for name in batch.outline.owners(entries.late & (~entries.ratio | counts_noes)):
            yield (
                f"labels:{name}",
                f"limit {name!r} gets labels mostly or only for the cases that were acted on, so "
                "its figure is wrong: a recall would read near 1. Label a random share of the "
                "other cases too, and give update() a sample_weight of one over the chance that "
                "each label was seen",
            )


def out_of_reach(state: State) -> Iterator[tuple[str, str]]:
    for name in state.outline.owners(state.forgiven):
        yield (
            f"debt:{name}",
            f"limit {name!r} is so far behind that its debt has reached its bound, and further "
            "excess will not be repaid. No price may be able to meet it, with these scores and "
            "the other limits. Loosen it, or improve the model. report() shows what was served",
        )


def overspent(state: State, clock: Clock) -> Iterator[tuple[str, str]]:
    """At the end of a period."""
    weight, matrix = state.entries.scaled(state.period.weights)
    over = budget_left(state, clock).min(0) < -1e-6 * (
        np.abs(matrix) @ np.abs(state.period.effects)
    )
    for name in state.outline.owners(over & (weight > 0) & ~state.rebounded):
        yield (
            f"period:{name}",
            f"limit {name!r} was not kept in a period, as the last cases had no action that kept "
            "it. Offer an action that costs nothing, loosen a limit, or give a period that is "
            "longer, or nearer the number of cases that come",
        )
