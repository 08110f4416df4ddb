"""Which searches are run, in what order, and whether their result is kept.

A threshold is tried first. If none suits the limits, or it is not enough, rounds of a search
through all the trainable weights follow. A *blank* model has all those weights at zero, and its
loss sets how much loss is acceptable.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from .._torch.weights import copy_weights, write_weights
from ._aims import Aims, Point
from ._directions import gradient_subspace
from ._output_layer import auc_lost
from ._passes import Passes
from ._search import Search
from ._threshold import ThresholdSearch, search_threshold

_MOST_ROUNDS = 5
_MOST_PASSES = 75  # No round begins after this many passes.
_FAR_MOVE = 10  # After a move of this many units, fresh directions are likely to lower the loss.

# Weights with less loss than a threshold replace it only if they lose less AUC than this. More is
# allowed for several entries, where one threshold overshoots for all but the worst.
_MOST_AUC_LOST = 0.002
_MOST_AUC_LOST_FOR_SEVERAL = 0.007
# An output layer with no bias counts as a threshold if it loses less AUC than this.
MOST_AUC_LOST_WITHOUT_BIAS = 0.01

_ALLOWED_RISE = 2 / 3  # By default, the loss may rise this share of the way to a blank model's.
_LEAST_GAIN = 0.03  # A model well within its limits is moved only to save this share of that rise.
_SIGNIFICANT_ERRORS = 5  # A model has learned if it beats a blank one by this many standard errors.


@dataclass(frozen=True)
class FinishOutcome:
    """The result of finishing onto one set of limits.

    Attributes:
        kept: Where the model is now. It is the start if the search's result was refused.
        found: Where the search for the aims ended, which may be beyond them or cost too much loss.
        by_threshold: The search moved only the output layer's bias and scale.
        too_costly: `found` is within the limits, but its loss is not acceptable.
        auc_lost: It is measured only where the output layer has no bias, and is 0 elsewhere.
    """

    aims: Aims
    kept: Point
    found: Point
    by_threshold: bool
    too_costly: bool
    auc_lost: float

    @property
    def holds(self) -> bool:
        return self.aims.limits_hold(self.kept)


class Finisher:
    """Moves a model onto limits. It remembers the weights as they were, and can put them back."""

    def __init__(self, passes: Passes, max_loss: float | None) -> None:
        self.passes = passes
        self.start = passes.first_pass()
        self._max_loss = max_loss
        self._start_weights = copy_weights(passes.params)
        self._limits_were_reached = False  # It is set once a search has been within the limits.

    def restore(self) -> None:
        write_weights(self.passes.params, self._start_weights)

    def run(self, limits: np.ndarray, confidence: float) -> FinishOutcome:
        """Leave the model within the aims, or else within the limits, or else where it was."""
        aims = Aims.of(self.start, limits, confidence)
        self._limits_were_reached = False
        outcome = self._attempt(aims)
        if self._limits_were_reached and not outcome.holds and confidence > 0.5:
            fallback = self._attempt(aims.without_margins)
            return replace(fallback, aims=aims, found=outcome.found, too_costly=outcome.too_costly)
        return outcome

    def _attempt(self, aims: Aims) -> FinishOutcome:
        """Search for the aims, and keep the result if it is acceptable and an improvement."""
        threshold = search_threshold(self.passes, aims, self.start)
        if threshold is None or threshold.layer.has_bias:
            found, by_threshold = self._search_on(aims, threshold)
            lost = 0.0
        else:
            # A layer with no bias can only imitate a threshold, so its ranking has to be checked.
            self.restore()
            ranking = threshold.ranking()
            threshold.move_to_best()
            usable = auc_lost(ranking, threshold.ranking()) < MOST_AUC_LOST_WITHOUT_BIAS
            found, by_threshold = self._search_on(aims, threshold if usable else None)
            lost = auc_lost(ranking, threshold.ranking())

        too_costly = aims.limits_hold(found) and not self._loss_is_acceptable(found, by_threshold)
        keep = not too_costly and self._is_improvement(aims, found)
        if not keep:
            self.restore()
        return FinishOutcome(
            aims=aims,
            kept=found if keep else self.start,
            found=found,
            by_threshold=by_threshold,
            too_costly=too_costly,
            auc_lost=lost if keep else 0.0,
        )

    def _search_on(self, aims: Aims, threshold: ThresholdSearch | None) -> tuple[Point, bool]:
        """Keep the threshold if it is enough, and otherwise search through all the weights.

        Returns the point at which it leaves the model, and whether that is the threshold's.
        """
        if threshold is None or not aims.limits_hold(threshold.best):
            self.restore()
            return self._search_all_weights(aims, self.start), False
        self._limits_were_reached = True
        first = threshold.move_to_best()
        specs = [own.spec for own in first.evidence for _ in range(own.spec.size)]
        tightest = specs[aims.excess(first).argmax()]
        one_rate_each = tightest.rows == 1 or len(threshold.shifts) > 1
        if aims.met(first) and (one_rate_each or not self._is_improvement(aims, first)):
            return first, True

        # One threshold may serve several rates badly, so other weights get a chance too.
        ranking = threshold.ranking()
        if tightest.size > 1:
            self.restore()
            second = self._search_all_weights(aims, self.start)
            most_auc_lost = _MOST_AUC_LOST_FOR_SEVERAL
        else:
            second = self._search_all_weights(aims, first)
            most_auc_lost = _MOST_AUC_LOST
        if aims.met(second) and not aims.met(first):
            return second, False
        if (
            aims.met(second)
            and second.loss < first.loss
            and self._loss_is_acceptable(second, by_threshold=False)
            and auc_lost(ranking, threshold.ranking()) < most_auc_lost
        ):
            return second, False
        self.restore()
        return threshold.move_to_best(), True

    def _search_all_weights(self, aims: Aims, best: Point) -> Point:
        """From `best`, where the model is, search along fresh directions while that pays."""
        passes, start = self.passes, self.start
        passes_before = passes.count
        for number in range(_MOST_ROUNDS):
            previous = best
            subspace, trials = gradient_subspace(passes, aims, previous, self._start_weights)
            search = Search(passes, aims, subspace)
            search.descend(trials, central=number > 0 and not aims.met(previous))
            best = search.move_to_best()
            self._limits_were_reached |= any(map(aims.limits_hold, search.points))

            if not aims.met(best):
                go_on = number == 0 or aims.violation(best) < 0.9 * aims.violation(previous)
            elif number > 0 and aims.met(previous):
                negligible = max(2 * search.price, abs(best.loss - start.loss) / 10)
                go_on = previous.loss - best.loss > negligible
            else:
                go_on = any(abs(best.values - start.values) > _FAR_MOVE * aims.units)
            if not go_on or passes.count - passes_before > _MOST_PASSES:
                break
            del subspace, search  # They hold copies of the weights, and the next round has its own.
        return best

    def _is_improvement(self, aims: Aims, found: Point) -> bool:
        start = self.start
        if not aims.limits_hold(found):
            return False
        if not aims.met(start):
            return not aims.limits_hold(start) or aims.violation(found) < aims.violation(start)
        # The model was within its aims already, so the move has to spend their slack. It does if it
        # ends within a unit of an aim, or comes a unit nearer and saves enough loss.
        before, after = aims.excess(start).max(), aims.excess(found).max()
        if after > -1:
            return True
        return after > before + 1 and start.loss - found.loss > _LEAST_GAIN * self._allowed_rise

    def _loss_is_acceptable(self, point: Point, by_threshold: bool) -> bool:
        """A threshold keeps the ranking, so only the user's own `max_loss` can rule it out."""
        if self._max_loss is not None:
            return point.loss <= self._max_loss
        rise = point.loss - self.start.loss
        return by_threshold or rise <= 0 or rise <= self._allowed_rise

    @property
    def _allowed_rise(self) -> float:
        """How far the loss may rise by default. A constant added to the loss does not change it."""
        if self.blank_loss < np.inf:
            return _ALLOWED_RISE * (self.blank_loss - self.start.loss)
        rise, _ = self._blank_rise
        return float(np.fmax(rise, _ALLOWED_RISE * self.passes.loss_deviation))

    @property
    def blank_loss(self) -> float:
        """The loss of a model that has learned nothing, or infinity if that is not known.

        Zero weights do not show it for a model that is not clearly better than them, or where they
        leave a pretrained model behind an adapter.
        """
        rise, error = self._blank_rise
        params = list(self.passes.model.parameters())
        last_layer = ([param for param in params if param.ndim > 1] or params)[-1]
        if rise > _SIGNIFICANT_ERRORS * error and last_layer.requires_grad:
            return self.start.loss + rise
        return np.inf

    @cached_property
    def _blank_rise(self) -> tuple[float, float]:
        """It takes a pass, so it is measured only once it is needed."""
        return self.passes.blank_rise()


@contextmanager
def finishing(passes: Passes, max_loss: float | None) -> Iterator[Finisher]:
    """A block that leaves the weights as they were if it raises, on Ctrl-C too."""
    if max_loss is not None and math.isnan(max_loss):
        raise ValueError("max_loss must be a number or None, got nan")
    with torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext():
        finisher = Finisher(passes, max_loss)
        try:
            yield finisher
        except BaseException:
            finisher.restore()
            raise
        finally:
            passes.end_progress()
