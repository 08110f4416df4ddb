"""A gate's warnings. Each function returns messages by key, and a gate gives each key only once."""

import numpy as np

from ._batch import TabulatedBatch
from ._budget import budget_left
from ._feedback import LabelCoverage
from ._scores import MASK_CEILING
from ._state import Clock, State

# Labels are called selective only once this many should have been of cases that were passed over.
# With sample weights it takes more, as a few labels may then stand for many cases.
_MIN_EVIDENCE = 100
_MIN_WEIGHTED_EVIDENCE = 1000
_MAX_HELD_BACK = 300  # A gate that is nearly shut warns once it has blocked this many actions.


def alarms_after_serving(state: State, clock: Clock, batch: TabulatedBatch) -> dict[str, str]:
    alarms = {}
    for name in state.outline.limits_with(state.debt_capped):
        alarms[f"debt:{name}"] = (
            f"limit {name!r} is so far behind that its debt has reached its bound, and further "
            "excess will not be repaid. No price may be able to meet it, with these scores and "
            "the other limits. Loosen it, or improve the model. report() shows what was served"
        )
    for name in state.outline.limits_with(state.held_back > _MAX_HELD_BACK):
        alarms[f"shut:{name}"] = (
            f"limit {name!r} has kept the gate all but shut for a long time, as the few cases "
            "that it lets through still miss the limit. It will reopen when they meet it. Check "
            "the model and the labels, loosen the limit, or label some of the other cases too"
        )
    # It takes a period's worth of cases to show how often each group comes.
    if 0 < clock.length <= state.served_count and not state.entries.is_mean.all():
        alarms |= _rare_groups(state, clock, batch)
    # Masked actions can break a budget before its period ends.
    if clock.full or (clock.length and batch.cases.scores.min() <= MASK_CEILING):
        alarms |= broken_budgets(state, clock, ended=clock.full)
    return alarms


def _rare_groups(state: State, clock: Clock, batch: TabulatedBatch) -> dict[str, str]:
    entries, outline = state.entries, state.outline
    rare = state.rare_rows(clock) & (state.frequency > 0)
    alarms = {}
    for name in outline.limits_with(entries.using(rare) & ~entries.is_mean & ~entries.needs_labels):
        rows = np.unique(entries.picks[entries.used & (outline.owners == name)[:, None]])
        groups = list(dict.fromkeys(batch.row_groups[row] for row in rows if rare[row]))
        alarms[f"rare:{name}"] = (
            f"limit {name!r} compares the groups {groups}, which are too rare for a period of "
            f"{clock.length} cases. Their entries hold over the stream, and not in each period. "
            "For a limit that holds in each period, merge those groups or give a longer period"
        )
    return alarms


def broken_budgets(state: State, clock: Clock, ended: bool = True) -> dict[str, str]:
    weight, matrix = state.entries.weigh(state.this_period.weights)
    magnitude = np.abs(matrix.factors * state.this_period.effects[matrix.picks]).sum(1)
    over = budget_left(state, clock) < -1e-6 * magnitude
    if not ended:  # A known upper budget is already lost if no action has a negative cost.
        over = over[1:] & state.per_case & bool(state.served.cases.effects[-64:].min() >= 0)
    return {
        f"period:{name}": (
            f"limit {name!r} was not kept in a period, as some cases had no action that kept it, "
            "or had those ruled out. Offer an action that costs nothing, loosen a limit, or give "
            "a period that is longer, or nearer the number of cases that come"
        )
        for name in state.outline.limits_with(over.any(0) & (weight > 0) & ~state.bounds_changed)
    }


def selective_labels(
    batch: TabulatedBatch, coverage: LabelCoverage, weighted: bool
) -> dict[str, str]:
    entries, cases = batch.entries, batch.cases
    min_evidence = _MIN_WEIGHTED_EVIDENCE if weighted else _MIN_EVIDENCE
    if cases.scores.shape[2] != 2 or not coverage.lacks_noes(min_evidence):
        return {}
    # A ratio that a "no" adds nothing to, such as precision, needs only the labels of the yeses.
    needs_noes = ~entries.is_ratio | entries.using(np.abs(cases.costs[:, :, 0]).sum((0, 1)) > 0)
    return {
        f"labels:{name}": (
            f"limit {name!r} gets labels mostly or only for the cases that were acted on, so "
            "its figure is wrong: a recall would read near 1. Label a random share of the "
            "other cases too, and give update() a sample_weight of one over the chance that "
            "each label was seen"
        )
        for name in batch.outline.limits_with(entries.needs_labels & needs_noes)
    }
