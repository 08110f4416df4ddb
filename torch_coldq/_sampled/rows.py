"""What is known of each row besides its value, and whose turn it is for a fresh gradient."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from . import order
from .filter import Estimate, measure, predict, rescale
from .order import Order

RAREST = 50  # steps between sightings: one batch's term stands for at most as many
MEAN_RATE = 0.025  # of the mean velocity and price: slow beside the plan's horizon of 6 steps
_HASTE = 4  # the most by which that rate rises, to about the horizon's own
_NOISE_RATE, _INTERVAL_RATE = 0.1, 0.25  # faster, since a sample comes only every few steps
_AWAY, _OVERDUE = 8, 4  # steps, and usual intervals: a row absent for longer than both is dropped
_KEEP = 0.95  # of a gradient's weight in J̄, for each step of age
_FIRST, _SPACING = 3, 3  # samples that a new row gets out of turn, and the steps between them
_NEAR = 4  # how many times as fast a row ages when it is near a limit
_MOST = 64  # rows in one turn, for a model so small that passes are cheap


class Gradient(NamedTuple):
    """About J̄, the running mean of a row's gradient. The vector itself is in `State.means`."""

    samples: int = 0
    weight: float = 0.0  # Σ fading · weight
    spread: float = 0.0  # Σ fading² · weight
    noise: float = 0.0  # ‖J − J̄‖² in the metric, for a sample of weight 1
    age: int = 0  # steps since its last sample
    waited: int = 0  # the same since its last turn, weighted by nearness
    turn: bool = False  # from when its turn comes until it is sampled
    tried: bool = False  # a batch has been spent on it
    square: float = 0.0  # ‖J‖² in the metric, of its last sample


class Row(NamedTuple):
    estimate: Estimate = Estimate()
    gradient: Gradient = Gradient()
    order: Order = Order()

    absence: int = 0  # steps since its constraint was last given
    interval: float = 1.0  # the usual steps from one time that it is given to the next
    steps: int = 0
    usual: float = 0.0  # its mean weight in a step
    velocity: float = 0.0  # u = J̄·Δx, in the last step
    # Running means of the velocity that the gradients were leading to, and of the price in them.
    # Together they give the velocity that the loss alone would cause.
    mean_velocity: float = 0.0
    mean_price: float = 0.0
    each: float = 1.0  # the mean weight of one sample
    zeros: int = 0  # its latest figures that were all 0

    @property
    def expected(self) -> bool:
        return self.absence <= max(_AWAY, _OVERDUE * self.interval)

    @property
    def live(self) -> bool:
        return self.expected and self.estimate.sightings > 0

    @property
    def occasional(self) -> bool:
        return self.interval > 2

    def due(self, second_pass: bool) -> bool:
        """Without a second pass an attempt costs a batch or its terms, so a new row gets one."""
        gradient, seen = self.gradient, self.estimate.sightings > 0
        if not second_pass:
            return gradient.turn or (seen and not gradient.tried)
        if not gradient.samples:
            return gradient.turn or seen or gradient.age < _FIRST
        return gradient.turn or (gradient.samples < _FIRST and gradient.age >= _SPACING)


def arrive(row: Row) -> Row:
    """As a step begins that has its constraint."""
    if not row.absence and row.interval == 1:
        return row
    rate = max(_INTERVAL_RATE, 1 / max(row.estimate.sightings, 1))
    interval = row.interval + rate * (min(row.absence + 1, RAREST) - row.interval)
    return row._replace(absence=0, interval=interval)


def observe(
    row: Row, given: bool, figure: float, weight: float, samples: float, custom: bool
) -> Row:
    """Take in a step's figure, of weight 0 if there is none. A `custom` one is a user's own."""
    estimate, pattern, steps, usual = row.estimate, row.order, row.steps, row.usual
    if row.expected and (usual or weight):
        steps += 1
        usual += max(1 / RAREST, 1 / steps) * (weight - usual)
        usual = max(usual, estimate.residual_weight / RAREST)
    each = row.each
    if weight:
        each += max(1 / RAREST, 1 / (estimate.sightings + 1)) * (weight / samples - each)
    if weight and custom:
        pattern = order.count_repeats(pattern, figure)
    if weight and not pattern.repeated:
        pattern = order.count_jumps(pattern, estimate, figure, weight)
        estimate = measure(estimate, figure, weight, usual)
        if custom and pattern.run == 1:  # a rate that is stuck at 0 says nothing of units
            estimate = rescale(estimate)
    elif given and not weight:
        pattern = order.count_missed(pattern, usual / each * row.interval)
    absence = 0 if given else row.absence + 1
    return Row(
        estimate,
        row.gradient,
        pattern,
        absence,
        row.interval,
        steps,
        usual,
        *row[7:10],
        each,
        0 if figure else row.zeros + bool(weight),
    )


def add_sample(old: Gradient, weight: float, square: float) -> Gradient:
    """Count a sample that lies √`square` from J̄. Its share of J̄ is `weight` over the new one."""
    noise, keep = old.noise, _KEEP**old.age
    if old.samples:
        sample = square / (1 / weight + old.spread / old.weight / old.weight)
        noise += max(_NOISE_RATE, 1 / old.samples) * (sample - noise)
    total, spread = keep * old.weight + weight, keep**2 * old.spread + weight
    return Gradient(old.samples + 1, total, spread, noise, 0, old.waited, False, old.tried)


def follow(row: Row, velocity: float, price: float, lag: float, beta: float, hard: bool) -> Row:
    """Follow a step with J̄·Δx = velocity, taken at this price and with momentum β.

    The running means shorten while the value is `lag` standard errors off its aim. Such a miss is
    no noise: the price that the limit needs is changing.
    """
    rate = max(MEAN_RATE * min(max(lag, 1), _HASTE), 1 / max(row.steps, 1))
    aim = (velocity - beta * row.velocity) / (1 - beta)
    return Row(
        predict(row.estimate, velocity, hard),
        *row[1:7],
        velocity,
        row.mean_velocity + rate * (aim - row.mean_velocity),
        row.mean_price + rate * (price - row.mean_price),
        row.each,
        row.zeros,
    )


def wait(row: Row, near: bool) -> Row:
    old = row.gradient
    gradient = Gradient(*old[:4], old.age + 1, old.waited + (_NEAR if near else 1), *old[6:])
    return Row(row.estimate, gradient, *row[2:])


def give_turn(rows: Sequence[Row], teams: Sequence[Hashable], cheap: bool) -> list[Row]:
    """Give a turn to the row that has waited longest.

    Rows of one team go together: entries are their differences, so what they have in common must
    be equally fresh in all. Where passes are `cheap`, one turn serves many rows.
    """
    pairs = list(zip(rows, teams, strict=True))
    live = sorted((pair for pair in pairs if pair[0].live), key=lambda p: -p[0].gradient.waited)
    chosen = {team for _, team in live[: _MOST if cheap else 1]}

    def given(row: Row, turn: bool) -> Row:
        old = row.gradient
        kept = old.turn and row.occasional  # it may not have been given since
        gradient = Gradient(*old[:5], 0 if turn else old.waited, turn or kept, *old[7:])
        return Row(row.estimate, gradient, *row[2:])

    return [given(row, team in chosen and row.live) for row, team in pairs]
