"""Checking a model against its limits on held-out data."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._arrays import divide, violation
from ._batch import evaluating
from ._checks import ConstraintWarning, check_number
from ._reading import Spec, read
from ._torch.ranks import Ranks
from .constraint import _Constraints
from .report import _scalars, _table

__all__ = ["Evaluation", "Finding", "evaluate"]

MET, BROKEN, UNDECIDED = "met", "broken", "too few samples to tell"
_FEWEST_BATCHES = 5  # whose spread can give a standard error
_FEWEST_SAMPLES = 30  # that all agree, before an error of 0 is believed


@dataclass(frozen=True, eq=False)
class Finding:
    """One constraint on all the data. The tensors are float64, in the constraint's shape.

    Attributes:
        value: NaN for an entry that had no samples.
        error: Its standard error. NaN where there were too few batches to know it.
        lower, upper: The limits.
        verdicts: For each entry: "met", "broken" or "too few samples to tell".
        names: What the entries are called, if the constraint names them.
    """

    value: Tensor
    error: Tensor
    lower: Tensor
    upper: Tensor
    verdicts: tuple[str, ...]
    names: tuple[str, ...] | None

    @property
    def verdict(self) -> str:
        """The worst of the entries' verdicts."""
        return _worst(self.verdicts)


class Evaluation(dict[str, Finding]):
    """Each constraint's `Finding` by name. It prints as a table.

    Attributes:
        loss: The mean of the batches' losses, if they were given.
    """

    loss: float | None = None

    @property
    def verdict(self) -> str:
        """The worst of the constraints' verdicts."""
        return _worst([finding.verdict for finding in self.values()])

    @property
    def violation(self) -> float:
        """How far the worst entry's value is beyond its limits. Infinite if one had no samples."""
        worst = 0.0
        for finding in self.values():
            limits = torch.stack([finding.lower.flatten(), finding.upper.flatten()]).numpy()
            excess = violation(finding.value.flatten().numpy(), limits)
            worst = max(worst, np.inf if np.isnan(excess).any() else float(excess.max()))
        return worst

    def scalars(self, prefix: str = "constraints/") -> dict[str, float]:
        """The finite values and errors as a flat dict, named as in `Report.scalars`."""
        return _scalars(prefix, self, ["value", "error"], lambda _, number: np.isfinite(number))

    def __repr__(self) -> str:
        cells = {}
        for name, f in self.items():
            lines = torch.stack([f.value, f.error, f.lower, f.upper]).reshape(4, -1).T.tolist()
            pairs = zip(lines, f.verdicts, strict=True)
            cells[name] = [[*(f"{n:.4g}" for n in line), verdict] for line, verdict in pairs]
        names = {name: finding.names for name, finding in self.items() if finding.names}
        return _table(["value", "error", "lower", "upper", "verdict"], cells, names)


def evaluate(
    model: torch.nn.Module,
    batches: Iterable[Any],
    constraints: Callable[[Any], _Constraints | tuple[Tensor, _Constraints]],
    *,
    confidence: float = 0.95,
    process_group: Any = None,
) -> Evaluation:
    """Measure constraints over all the batches, in evaluation mode and without gradients.

    An entry is "met" if its whole confidence interval is within its limits, and "broken" if none
    of it is. The ready-made rates get their error from their counts. Any other value gets it from
    the spread between batches, so it needs five or more, in no particular order.

    In a distributed job every rank calls it, on its own share of the data. All get one result.

    Args:
        model: It is put in evaluation mode, and back again.
        batches: A loader, or any other iterable.
        constraints: Takes a batch, and returns what `constrain` takes: the constraints, or the
            pair (loss, constraints).
        confidence: The share of intervals that hold the true value.
        process_group: The ranks that share the data. By default, all of them.

    Example:
        >>> model, batches = torch.nn.Linear(3, 1), torch.randn(10, 100, 3)
        >>> def limit(x):
        ...     return budgets.positive_rate(model(x) - 9, bound=0.1)
        >>> evaluate(model, batches, limit).verdict
        'met'
    """
    check_number("confidence", confidence, below=1)
    tally, ranks = _Tally(), Ranks(process_group, next(model.parameters(), torch.zeros(())).device)
    with ranks.together(), evaluating(model), torch.no_grad():
        for batch in batches:
            given = constraints(batch)
            tally.add(*(given if isinstance(given, tuple) else (None, given)))
    if not (evaluation := tally.result(ranks, confidence)):
        raise ValueError("there is nothing to evaluate: no batch gave a constraint")
    return evaluation


class _Batch(NamedTuple):
    name: str
    spec: Spec
    figure: np.ndarray
    weight: np.ndarray
    suspect: bool


class _Tally:
    """An evaluation in the making, for loops that something else drives."""

    def __init__(self) -> None:
        self.batches: list[_Batch] = []
        self.losses: list[float] = []

    def add(self, loss: Tensor | float | None, constraints: _Constraints) -> None:
        for name, r in read(constraints, graph=False).items():
            self.batches.append(_Batch(name, r.spec, r.figure, r.weight, r.suspect))
        if loss is not None:
            self.losses.append(float(loss.detach() if isinstance(loss, Tensor) else loss))

    def result(self, ranks: Ranks | None = None, confidence: float = 0.95) -> Evaluation:
        tallies = [self] if ranks is None else ranks.gather(self)
        by_name: dict[str, list[_Batch]] = {}
        for batch in (batch for tally in tallies for batch in tally.batches):
            by_name.setdefault(batch.name, []).append(batch)
        evaluation = Evaluation({name: _finding(b, confidence) for name, b in by_name.items()})
        if losses := [loss for tally in tallies for loss in tally.losses]:
            evaluation.loss = sum(losses) / len(losses)
        return evaluation


def _finding(batches: list[_Batch], confidence: float) -> Finding:
    name, spec = batches[0].name, batches[0].spec
    for other in (batch.spec for batch in batches):
        if (other.shape, other.names, other.limits.tolist()) != (
            spec.shape,
            spec.names,
            spec.limits.tolist(),
        ):
            raise ValueError(
                f"constraint {name!r}: its shape, names or limits differ between batches. For "
                "groups, list them all in categories"
            )
    figures, weights = (
        np.array([getattr(b, key) for b in batches]) for key in ("figure", "weight")
    )
    total = weights.sum(0)
    means = divide((weights * figures).sum(0), total)
    if all(batch.suspect for batch in batches) and total.sum() >= _FEWEST_SAMPLES:
        warnings.warn(
            f"constraint {name!r} had only logits between 0 and 1. If they are probabilities, it "
            "measures the wrong thing: pass the scores from before the sigmoid or softmax",
            ConstraintWarning,
            stacklevel=4,
        )
    values = np.where(spec.all_of(total > 0), spec.entries(means), np.nan)
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    if not spec.sampled and (figures == figures[0]).all():
        centres, errors, reach = values, np.zeros(spec.size), np.zeros(spec.size)
    elif spec.kind in ("rates", "counts"):
        centres, errors = _from_counts(spec, means, total, z)
        reach = z * errors
    else:
        errors, reach = _from_spread(spec, figures - means, weights, means, z)
        centres = values
    low, high = np.minimum(centres - reach, values), np.maximum(centres + reach, values)
    lower, upper = spec.limits
    met, broken = (lower <= low) & (high <= upper), (low > upper) | (high < lower)
    verdicts = tuple(np.where(met, MET, np.where(broken, BROKEN, UNDECIDED)).tolist())
    value, error, *limits = (
        torch.tensor(a).reshape(spec.shape) for a in (values, errors + 0 * values, lower, upper)
    )
    return Finding(value, error, limits[0], limits[1], verdicts, spec.names)


def _from_counts(
    spec: Spec, means: np.ndarray, total: np.ndarray, z: float
) -> tuple[np.ndarray, np.ndarray]:
    """Agresti and Coull's centre and error: z²/2 more of each outcome keep 0 of 3 unsure."""
    shares = (means * total + z**2 / 2) / (total + z**2)
    # Shares of the same samples are Poisson counts to a ratio, which their total does not move.
    variances = shares * (1 - shares if spec.kind == "rates" else 1) / (total + z**2)
    return spec.entries(shares), np.sqrt(spec.slopes(shares, 0) ** 2 @ variances)


def _from_spread(
    spec: Spec, residuals: np.ndarray, weights: np.ndarray, means: np.ndarray, z: float
) -> tuple[np.ndarray, np.ndarray]:
    """The error of a weighted mean of batches, and how far Student's interval reaches."""
    total, slopes = weights.sum(0), spec.slopes(means)
    effective = np.where(slopes != 0, divide(total**2, (weights**2).sum(0)), np.inf).min(1)
    samples = np.where(slopes != 0, total, np.inf).min(1)
    freedom = np.where(effective > _FEWEST_BATCHES - 0.5, effective - 1, np.nan)
    errors = np.sqrt(
        (((divide(weights * residuals, total)) @ slopes.T) ** 2).sum(0) * (1 + 1 / freedom)
    )
    errors[(errors == 0) & (samples < _FEWEST_SAMPLES)] = np.nan
    t = z + (z**3 + z) / (4 * freedom) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * freedom**2)
    return errors, t * errors


def _worst(verdicts: Iterable[str]) -> str:
    return max(verdicts, key=[MET, UNDECIDED, BROKEN].index, default=MET)
