"""Warnings about a constraint that need many steps of evidence. Each is given once."""

import math
from typing import NamedTuple

from .._indexed import KIND
from .._reading import Spec
from .._sampled.rows import RAREST
from .._tables import _label
from .._torch.pool import Mean
from ..report import _Standing

# Progress toward a limit is judged over windows of steps that fail to meet it.
_EXACT_WINDOW, _SAMPLED_WINDOW = 25, 100
_WORTH = 25  # steps: the most that one sighting of an occasional constraint counts for
_LATE = 300  # steps that a constraint is far beyond its limits, less those that it is not
_TOO_LATE = 1000  # the same, for one that is still coming closer
_LAST_STEPS, _FADED = 50, 0.1  # the same, once the lr has fallen to this share of its peak
_CLOSER, _MEAN_RATE = 0.98, 0.02  # the violation's running mean must fall so in half of _LATE
_SWING = 0.05  # of a limit's size, and not counted: a sighting comes at the top of a swing
_NOISY = 300  # steps in which the error is larger than the limit, less those in which it is not
_BURST, _PAUSE = 8, 16  # steps in a row with a constraint, and then without it
_BURSTS = 3  # one or two may be a change of task
_SUSPECT = 100, 3000  # steps in a row whose logits could be probabilities, and those logits


class Step(NamedTuple):
    number: int
    rate: float  # the largest lr
    edited: bool  # something else keeps changing the weights between steps
    specs: dict[str, Spec]


class Alarms(NamedTuple):
    stuck: float = 0  # steps that failed to meet a limit, less those since that did not
    marks: tuple[float, ...] = ()  # the least violation so far, at the ends of the last windows
    closest: float = 0.0
    noisy: int = 0
    suspect: int = 0
    given: tuple[str, ...] = ()
    first: float | None = None  # the first value seen
    step: int = 0  # the latest that had the constraint
    regular: bool = False  # that came soon after the one before
    streak: int = 0  # steps in a row that have had it
    bursts: int = 0  # long streaks that ended in a long pause
    late: int = 0  # steps that it was far beyond its limits, less those that it was not
    usual: float = 0.0  # a running mean of the violation in those
    halfway: float = 0.0  # that mean, half of _LATE steps ago
    farthest: tuple[float, ...] = ()  # that each entry has been from a limit, on either side
    peak: float = 0.0  # of the lr
    suspects: int = 0

    @property
    def stalled(self) -> bool:
        """Whether progress has stopped, or is dying away so fast that it will end far short."""
        if len(self.marks) < 3:
            return False
        oldest, middle, left = self.marks
        earlier, last = oldest - middle, middle - left
        return last <= 0.005 * left or last < min(earlier, left) / 2


def advance(
    old: Alarms, name: str, mean: Mean, status: dict[str, list[float]], now: _Standing, at: Step
) -> tuple[Alarms, list[str]]:
    """The counts after one more step, and the warnings that it sets off."""
    step = at.number
    spec, violation = mean.spec, sum(status["violation"])
    entries = zip(now.spent, status["violation"], status["error"], strict=True)
    # By chance alone, one of n limits seems broken by up to √(2 ln n) standard errors.
    count = sum(map(math.isfinite, status["lower"] + status["upper"]))
    chance = math.sqrt(2 * math.log(count or 1))
    failed = max(used * (excess > chance * error) for used, excess, error in entries)
    stuck, marks, closest = (
        old.stuck,
        old.marks,
        min(old.closest, violation) if old.stuck else violation,
    )
    window = _SAMPLED_WINDOW if spec.sampled else _EXACT_WINDOW
    if not violation or not (failed or stuck):
        stuck, marks = 0, ()
    elif not failed:
        stuck = max(stuck - 1, 0)
    elif (stuck := stuck + failed) > len(marks) * window:
        stuck, marks = min(stuck, 2 * window + 1), (*marks[-2:], closest)
    gap = step - old.step if old.step else 0
    worth = min(max(gap, 1), _WORTH) if spec.sampled else 1
    farthest = _farthest(status, old.farthest)
    behind = _far_beyond(status, farthest, max(chance, 1))
    late = old.late + worth if behind else max(old.late - worth, 0)
    usual = old.usual + _MEAN_RATE * (violation - old.usual) if old.late else violation
    looks = late > old.late and 2 * late // _LATE > 2 * old.late // _LATE
    peak = max(old.peak, at.rate)
    overdue = behind and (
        (late >= _LATE and (worth > 1 or (looks and usual > _CLOSER * old.halfway)))
        or late >= (_LAST_STEPS if at.rate < _FADED * peak else _TOO_LATE)
    )
    entry = _too_noisy(status) if spec.sampled and len(marks) < 2 else None
    noisy = max(old.noisy - worth, 0) if entry is None else old.noisy + worth
    suspect = old.suspect + 1 if mean.suspects else 0
    first = status["value"][0] if old.first is None else old.first
    bursts = old.bursts + (old.streak >= _BURST and gap > _PAUSE)
    new = Alarms(
        stuck=stuck,
        marks=marks,
        closest=closest,
        noisy=noisy,
        suspect=suspect,
        given=old.given,
        first=first,
        step=step,
        regular=0 < gap <= RAREST,
        streak=old.streak + 1 if gap == 1 else 1,
        bursts=bursts,
        late=late,
        usual=usual,
        halfway=usual if looks else old.halfway,
        farthest=farthest,
        peak=peak,
        suspects=old.suspects + mean.suspects if suspect else 0,
    )

    found = {}
    if spec.sampled and gap > RAREST and not old.regular:
        found["rare"] = (
            f"constraint {name!r} was last given {gap} steps ago. A sampled constraint is enforced "
            f"only if it is given at least every {RAREST} steps: give it more often, on a smaller "
            "batch if it is costly"
        )
    if spec.sampled and bursts >= _BURSTS:
        found["bursts"] = (
            f"constraint {name!r} is given in bursts, last after a pause of {gap} steps. Nothing "
            "holds it during a pause, so its value drifts beyond its limits. Give it at even "
            "intervals, on a smaller batch if it is costly"
        )
    if now.clumped:
        found["clumped"] = (
            f"constraint {name!r} is given batches that are not independent: its figure keeps "
            "jumping from one level to another, or a group is missing for long. So it is held on "
            "recent batches, and may be broken on all the data. Sorted data needs a shuffle, and "
            "a repeated batch needs the constraint only the first time. On a stream this is to be "
            "expected, and a Gate holds a limit on what is served"
        )
    if at.edited and not spec.sampled and violation and any(now.multipliers):
        found["edited"] = (
            f"constraint {name!r} is exact, and something changes the weights between steps, as "
            "clamping them does. That undoes the corrections, so the limit may not hold. In place "
            "of a clamp, give the optimizer domain=Box(lower, upper), which they then respect"
        )
    explained = {"rare", "bursts", "edited", "late", "stuck"} & {*old.given, *found}
    if (new.stalled or overdue) and not explained:
        worst = status["violation"].index(max(status["violation"]))
        found["stuck"] = _unmet(name, worst, new, violation, gap, now, at)
    if noisy >= _NOISY and entry is not None:
        found["noisy"] = (
            f"constraint {_label(name, spec.names, entry, spec.size)!r} has too few samples for "
            f"its limit: its value is known only to ±{status['error'][entry]:.2g}, so it may be "
            "broken while the report shows it met. If a group is too rare, sample it more often. "
            "Otherwise use larger batches, give it in every step, or loosen the limit"
        )
    if suspect >= _SUSPECT[0] and new.suspects >= _SUSPECT[1]:
        found["suspect"] = (
            f"constraint {name!r} has had only logits between 0 and 1 for {suspect} steps. If "
            "they are probabilities, it measures the wrong thing: pass the scores from before the "
            "sigmoid or softmax"
        )
    if not (fresh := [kind for kind in found if kind not in old.given]):
        return new, []
    return new._replace(given=(*old.given, *fresh)), [found[kind] for kind in fresh]


def _unmet(
    name: str, entry: int, alarms: Alarms, violation: float, gap: int, now: _Standing, at: Step
) -> str:
    """That a constraint stays beyond its limits, and the likeliest cause."""
    spec = at.specs[name]
    text = f"constraint {name!r} is {violation:.3g} beyond its limits, and "
    if alarms.stalled:
        text += "steps bring it no closer. "
    else:
        text += f"has been far from them for about {alarms.late} steps. "
    if against := now.opponent(entry):
        (other, place), theirs = against, at.specs.get(against[0])
        labels = (
            _label(name, spec.names, entry, spec.size),
            _label(other, theirs.names, place, theirs.size) if theirs else other,
        )
        return text + (
            f"It is in conflict with another limit: {labels[0]!r} and {labels[1]!r} pull against "
            "each other, and may be impossible together. Loosen one of them"
        )
    if spec.kind == KIND:
        return text + (
            "That is the mean over its limits, some of which may be impossible. See "
            "optimizer.costliest(), and loosen those or train for longer"
        )
    if spec.mix and spec.mix.is_ratio and not now.values[entry]:
        return text + (
            "It is a ratio, and hardly anything is flagged, so it counts as 0. Add a floor on "
            "recall, or use larger batches"
        )
    if spec.sampled and gap > 1:
        return text + (
            f"It is given only every {gap} steps, so it is enforced slowly. Give it more often, on "
            "a smaller batch if it is costly. If that does not help, the limit may be impossible"
        )
    if spec.kind == "kl" and (alarms.first or 0) > 1e-6:
        return text + (
            f"The model and the reference differed by {alarms.first:.3g} before any step. If they "
            "have the same weights, the cause is dropout or BatchNorm in training mode: turn "
            "dropout off, or compute both in evaluation mode"
        )
    return text + (
        "The limit may be impossible, or its gradient may be zero or may not move the measured "
        "figure. Otherwise it needs more steps, or a larger learning rate or gamma"
    )


def _size(lower: float, upper: float) -> float:
    """A limit's distance from 0, or half of the band between two."""
    return (upper - lower) / 2 if upper - lower < math.inf else min(abs(lower), abs(upper))


def _farthest(status: dict[str, list[float]], old: tuple[float, ...]) -> tuple[float, ...]:
    columns = status["value"], status["lower"], status["upper"], old or [0.0] * len(status["value"])
    return tuple(
        distance
        if most < (distance := min(abs(value - lower), abs(upper - value))) < math.inf
        else most
        for value, lower, upper, most in zip(*columns, strict=True)
    )


def _far_beyond(status: dict[str, list[float]], farthest: tuple[float, ...], errors: float) -> bool:
    """Far beside its error, and beside the limit's size or the way that the value has come."""
    columns = status["violation"], status["error"], status["lower"], status["upper"], farthest
    for excess, error, lower, upper, way in zip(*columns, strict=True):
        if excess > errors * error:
            size = _size(lower, upper)
            if excess > _SWING * (min(max(2 * way, size / 5), size) or way):
                return True
    return False


def _too_noisy(status: dict[str, list[float]]) -> int | None:
    """An entry near a limit, whose error is larger than that limit's size."""
    columns = status["value"], status["error"], status["lower"], status["upper"]
    for entry, (value, error, lower, upper) in enumerate(zip(*columns, strict=True)):
        near = abs(min(value - lower, upper - value)) < 2 * error
        if near and 0 < _size(lower, upper) < error:
            return entry
    return None
