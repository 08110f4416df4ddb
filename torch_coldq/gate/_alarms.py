"""A gate's warnings. They only read its state."""

from collections.abc import Iterator

import numpy as np

from ._feedback import LabelCoverage
from ._limits import TabulatedBatch
from ._state import Clock, State, budget_left

_EVIDENCE = 100  # So many labels should have been of cases passed over, before a warning.
_WEIGHTED_EVIDENCE = 1000  # With weights, a few labels may stand for many cases.
_STARVED = 300  # A shut gate holds back this many of its usual actions before it says so.


def selective_labels(
    batch: TabulatedBatch, coverage: LabelCoverage, weighted: bool
) -> Iterator[tuple[str, str]]:
    entries, cases = batch.entries, batch.cases
    if cases.scores.shape[2] == 2 and coverage.lacks_noes(
        _WEIGHTED_EVIDENCE if weighted else _EVIDENCE
    ):
        # Precision is a ratio that a "no" adds nothing to, so it needs no other labels.
        counts_noes = entries.using(np.abs(cases.costs[:, :, 0]).sum((0, 1)) > 0)
        for name in batch.outline.owners(entries.needs_labels & (~entries.is_ratio | counts_noes)):
            yield (
                f"labels:{name}",
                f"limit {name!r} gets labels mostly or only for the cases that were acted on, so "
                "its figure is wrong: a recall would read near 1. Label a random share of the "
                "other cases too, and give update() a sample_weight of one over the chance that "
                "each label was seen",
            )


def out_of_reach(state: State) -> Iterator[tuple[str, str]]:
    for name in state.outline.owners(state.debt_capped):
        yield (
            f"debt:{name}",
            f"limit {name!r} is so far behind that its debt has reached its bound, and further "
            "excess will not be repaid. No price may be able to meet it, with these scores and "
            "the other limits. Loosen it, or improve the model. report() shows what was served",
        )


def shut(state: State) -> Iterator[tuple[str, str]]:
    for name in state.outline.owners(state.held_back > _STARVED):
        yield (
            f"shut:{name}",
            f"limit {name!r} has kept the gate all but shut for a long time, as the few cases "
            "that it lets through still miss the limit. It will reopen when they meet it. Check "
            "the model and the labels, loosen the limit, or label some of the other cases too",
        )


def rare_groups(state: State, clock: Clock, batch: TabulatedBatch) -> Iterator[tuple[str, str]]:
    """Once a period's worth of cases has shown how often each group comes."""
    if not 0 < clock.length <= state.served_count or state.entries.is_mean.all():
        return
    entries, rare = state.entries, state.rare_rows(clock) & (state.frequency > 0)
    owners = np.repeat(list(state.outline.shapes), state.outline.sizes)
    for name in state.outline.owners(
        entries.using(rare) & ~entries.is_mean & ~entries.needs_labels
    ):
        rows = np.unique(entries.picks[entries.used & (owners == name)[:, None]])
        groups = list(dict.fromkeys(batch.groups[row] for row in rows[rare[rows]]))
        yield (
            f"rare:{name}",
            f"limit {name!r} compares the groups {groups}, which are too rare for a period of "
            f"{clock.length} cases. Their entries hold over the stream, and not in each period. "
            "For a limit that holds in each period, merge those groups or give a longer period",
        )


def overspent(state: State, clock: Clock, ended: bool = True) -> Iterator[tuple[str, str]]:
    """Until the period has `ended`, only a budget that no action could refund is lost."""
    weight, matrix = state.entries.scaled(state.this_period.weights)
    size = np.abs(matrix.factors * state.this_period.effects[matrix.picks]).sum(1)
    over = budget_left(state, clock) < -1e-6 * size
    if not ended:
        over = over[1:] & state.per_case & bool(state.served.cases.effects[-64:].min() >= 0)
    for name in state.outline.owners(over.any(0) & (weight > 0) & ~state.bounds_changed):
        yield (
            f"period:{name}",
            f"limit {name!r} was not kept in a period, as some cases had no action that kept it, "
            "or had those ruled out. Offer an action that costs nothing, loosen a limit, or give "
            "a period that is longer, or nearer the number of cases that come",
        )
