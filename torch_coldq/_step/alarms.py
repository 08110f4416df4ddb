"""Warnings about a constraint that need many steps of evidence. Each is given once."""

import math
from typing import NamedTuple

from .._sampled.rows import RAREST
from .._tables import _label
from .._torch.pool import Mean
from ..report import _Standing

# Progress toward a limit is judged over windows of steps that fail to meet it.
_EXACT_WINDOW, _SAMPLED_WINDOW = 25, 100
_WORTH = 25  # steps: the most that one sighting of an occasional constraint counts for
_LATE = 300  # steps that such a constraint is beyond its limits, less those that it is not
_SWING = 0.05  # of a limit's size, and not counted: a sighting comes at the top of a swing
_NOISY = 300  # steps in which the error is larger than the limit, less those in which it is not
_BURST, _PAUSE = 8, 16  # steps in a row with a constraint, and then without it
_BURSTS = 3  # one or two may be a change of task
_SUSPECT = 100  # steps in a row whose logits could be probabilities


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
    late: int = 0  # steps that an occasional constraint was far beyond, less those it was not

    @property
    def stalled(self) -> bool:
        """Whether progress has stopped, or is dying away so fast that it will end far short."""
        if len(self.marks) < 3:
            return False
        oldest, middle, left = self.marks
        earlier, last = oldest - middle, middle - left
        return last <= 0.005 * left or last < min(earlier, left) / 2


def advance(
    old: Alarms, name: str, mean: Mean, status: dict[str, list[float]], now: _Standing, step: int
) -> tuple[Alarms, list[str]]:
    """The counts after one more step, and the warnings that it sets off."""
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
    behind = worth > 1 and _far_beyond(status, max(chance, 1))
    late = old.late + worth if behind else max(old.late - worth, 0)
    entry = _too_noisy(status) if spec.sampled and len(marks) < 2 else None
    noisy = max(old.noisy - worth, 0) if entry is None else old.noisy + worth
    suspect = old.suspect + 1 if mean.suspect else 0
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
            "recent batches, and may be broken on all the data. If the data is sorted, shuffle "
            "it. If the same batch is repeated, give the constraint only the first time"
        )
    explained = {"rare", "bursts", "clumped"} & {*old.given, *found}
    if late >= _LATE and not explained:
        found["late"] = (
            f"constraint {name!r} has been beyond its limits for about {late} steps, now by "
            f"{violation:.3g}. It is given only every {gap} steps, so it is enforced slowly, and "
            "training may end first. Give it more often, on a smaller batch if it is costly. If "
            "that does not help, the limit may be impossible"
        )
    if new.stalled and not explained:
        found["stuck"] = (
            f"constraint {name!r} is {violation:.3g} beyond its limits, and steps bring it no "
            "closer. The limit may be impossible or conflict with another, the value's gradient "
            "may be zero or may not move the measured figure, or the learning rate or gamma may "
            "be too small"
        )
        if spec.kind == "kl" and first > 1e-6:
            found["stuck"] += (
                f". The model and the reference differed by {first:.3g} before any step. If they "
                "have the same weights, the cause is dropout or BatchNorm in training mode: turn "
                "dropout off, or compute both in evaluation mode"
            )
    if noisy >= _NOISY and entry is not None:
        found["noisy"] = (
            f"constraint {_label(name, spec.names, entry, spec.size)!r} has too few samples for "
            f"its limit: its value is known only to ±{status['error'][entry]:.2g}, so it may be "
            "broken while the report shows it met. If a group is too rare, sample it more often. "
            "Otherwise use larger batches, give it in every step, or loosen the limit"
        )
    if suspect >= _SUSPECT:
        found["suspect"] = (
            f"constraint {name!r} has had only logits between 0 and 1 for {_SUSPECT} steps. If "
            "they are probabilities, it measures the wrong thing: pass the scores from before the "
            "sigmoid or softmax"
        )
    if not (fresh := [kind for kind in found if kind not in old.given]):
        return new, []
    return new._replace(given=(*old.given, *fresh)), [found[kind] for kind in fresh]


def _size(lower: float, upper: float) -> float:
    """A limit's distance from 0, or half of the band between two."""
    return (upper - lower) / 2 if upper - lower < math.inf else min(abs(lower), abs(upper))


def _far_beyond(status: dict[str, list[float]], errors: float) -> bool:
    columns = status["violation"], status["error"], status["lower"], status["upper"]
    return any(
        excess > max(errors * error, _SWING * _size(lower, upper))
        for excess, error, lower, upper in zip(*columns, strict=True)
    )


def _too_noisy(status: dict[str, list[float]]) -> int | None:
    """An entry near a limit, whose error is larger than that limit's size."""
    columns = status["value"], status["error"], status["lower"], status["upper"]
    for entry, (value, error, lower, upper) in enumerate(zip(*columns, strict=True)):
        near = abs(min(value - lower, upper - value)) < 2 * error
        if near and 0 < _size(lower, upper) < error:
            return entry
    return None
