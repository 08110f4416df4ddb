"""What is known of each row besides its value, and whose turn it is for a fresh gradient."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

from .filter import Estimate

AWAY = 8  # steps without a constraint, after which the plan stops counting on it
_USUAL_RATE, _HEADING_RATE, _NOISE_RATE = 0.02, 0.025, 0.1  # of their running means
_HASTE = 4  # the most by which the heading's rate is raised
_KEEP = 0.95  # of a gradient's weight in J̄, for each step of age
_OLDEST = 16  # steps, past which it fades no more: a rare group has nothing better
_FIRST = 3  # sightings in which a new row is differentiated
_NEAR = 4  # how many times as fast a row ages when it is near a limit
_MOST = 64  # rows in one turn, for a model so small that passes are cheap


@dataclass
class Gradient:
    """About J̄, the running mean of a row's gradient. The vector itself is in `State.means`."""

    samples: int = 0
    weight: float = 0.0  # Σ fading · weight
    spread: float = 0.0  # Σ fading² · weight
    noise: float = 0.0  # ‖J − J̄‖² in the metric, for a sample of weight 1
    age: int = 0  # steps since its last sample
    waited: int = 0  # the same since its last turn, weighted by nearness
    turn: bool = False  # from when its turn comes until it is sampled
    tried: bool = False  # a batch has been spent on it

    def add(self, weight: float, square: float) -> float:
        """Count a sample that lies √`square` from J̄. Returns its share of the new J̄."""
        if self.samples:
            sample = square / (1 / weight + self.spread / self.weight / self.weight)
            self.noise += max(_NOISE_RATE, 1 / self.samples) * (sample - self.noise)
        keep = _KEEP ** min(self.age, _OLDEST)
        self.weight, self.spread = keep * self.weight + weight, keep**2 * self.spread + weight
        self.samples, self.age, self.turn = self.samples + 1, 0, False
        return weight / self.weight


@dataclass
class Row:
    estimate: Estimate = field(default_factory=Estimate)
    gradient: Gradient = field(default_factory=Gradient)

    absence: int = 0  # steps since its constraint was last given
    steps: int = 0
    usual: float = 0.0  # its weight in a step
    speed: float = 0.0  # u = J̄·Δx, in the last step
    # Running means of where the speed was heading, and of the price that sent it there. Together
    # they give the speed that the loss alone would cause.
    heading: float = 0.0
    price: float = 0.0
    lag: float = 0.0  # as last planned

    def copy(self) -> "Row":
        row = Row(**vars(self))
        row.estimate = Estimate(**vars(self.estimate))
        row.gradient = Gradient(**vars(self.gradient))
        return row

    @property
    def live(self) -> bool:
        return self.absence <= AWAY and self.estimate.sightings > 0

    def due(self, second_pass: bool) -> bool:
        """Without a second pass each attempt costs a batch, so a new row is given only one."""
        gradient, seen = self.gradient, self.estimate.sightings > 0
        if not second_pass:
            return gradient.turn or (seen and not gradient.tried)
        return gradient.turn or (gradient.samples < _FIRST and (seen or gradient.age < _FIRST))

    def observe(self, given: bool, figure: float, weight: float) -> None:
        self.absence = 0 if given else self.absence + 1
        if self.absence <= AWAY and (self.usual or weight):
            self.steps += 1
            self.usual += max(_USUAL_RATE, 1 / self.steps) * (weight - self.usual)
            self.usual = max(self.usual, _USUAL_RATE * self.estimate.residual_weight)
        if weight:
            self.estimate.measure(figure, weight, self.usual)

    def follow(self, speed: float, price: float, beta: float, hard: bool, lag: float) -> None:
        """Follow a step with J̄·Δx = speed, taken at this price and with momentum β.

        The running means shorten while the value is `lag` standard errors off its aim. Such a
        miss is no noise: the price that the limit needs is changing.
        """
        rate = max(_HEADING_RATE * min(max(lag, 1), _HASTE), 1 / max(self.steps, 1))
        self.heading += rate * ((speed - beta * self.speed) / (1 - beta) - self.heading)
        self.price += rate * (price - self.price)
        self.speed, self.lag = speed, lag
        self.estimate.predict(speed, hard)

    def wait(self, near: bool) -> None:
        self.gradient.age += 1
        self.gradient.waited += _NEAR if near else 1


def give_turn(rows: Sequence[Row], teams: Sequence[Hashable], cheap: bool) -> int:
    """Give a turn to the row that has waited longest. Returns how many turns that uses.

    Rows of one team go together: entries are their differences, so what they have in common must
    be equally fresh in all. Where passes are `cheap`, one turn serves many rows.
    """
    live = [pair for pair in zip(rows, teams, strict=True) if pair[0].live]
    live.sort(key=lambda pair: -pair[0].gradient.waited)
    chosen = {team for _, team in live[: _MOST if cheap else 1]}
    for row, team in zip(rows, teams, strict=True):
        row.gradient.turn = team in chosen and row.live
        row.gradient.waited *= not row.gradient.turn
    return 1 if cheap else max(sum(row.gradient.turn for row in rows), 1)
