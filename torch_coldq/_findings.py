"""What an evaluation returns. The public names are in `evaluation`."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ._arrays import violation
from ._evidence import BROKEN, MET, UNDECIDED, Evidence
from ._tables import _scalars, _table


@dataclass(frozen=True, eq=False)
class Finding:
    """One constraint on all the data. The tensors are float64, in the constraint's shape.

    Attributes:
        value: NaN for an entry that had no samples.
        error: Its standard error. NaN where there were too few batches to know it.
        lower, upper: The limits.
        verdicts: For each entry alone: "met", "broken" or "too few samples to tell".
        names: What the entries are called, if the constraint names them.
        broken, worst: For an indexed constraint, the share of the limits seen that are broken, and
            the index of the worst. `value` is how far that one is beyond its limits.
    """

    value: Tensor
    error: Tensor
    lower: Tensor
    upper: Tensor
    verdicts: tuple[str, ...]
    names: tuple[str, ...] | None
    _evidence: Evidence | None = field(default=None, repr=False)
    _tail: float = field(default=0.0, repr=False)  # the chance of each kind of wrong verdict
    broken: float | None = None
    worst: int | None = None

    @staticmethod
    def _of(evidence: Evidence, confidence: float) -> "Finding":
        spec, tail = evidence.spec, (1 - confidence) / 2
        columns = evidence.values, evidence.errors(-special.ndtri(tail)), *spec.limits
        value, error, lower, upper = (torch.tensor(c).reshape(spec.shape) for c in columns)
        verdicts = tuple(evidence.verdicts(tail))
        return Finding(value, error, lower, upper, verdicts, spec.names, evidence, tail)

    @staticmethod
    def _of_indexed(index: np.ndarray, excess: np.ndarray, count: int) -> "Finding":
        """Each limit is known exactly or not at all, so "met" needs every one to be seen."""
        largest = excess.max() if len(excess) else np.nan
        verdict = BROKEN if largest > 0 else MET if len(index) == count else UNDECIDED
        value, error, lower, upper = torch.tensor([largest, 0, -np.inf, 0], dtype=torch.float64)
        share = float(np.mean(excess > 0)) if len(excess) else np.nan
        worst = int(index[excess.argmax()]) if len(excess) else None
        names = ("worst excess",)
        return Finding(value, error, lower, upper, (verdict,), names, broken=share, worst=worst)

    @property
    def verdict(self) -> str:
        """For all the entries together."""
        return _together([self])


class Evaluation(dict[str, Finding]):
    """Each constraint's `Finding` by name. It prints as a table.

    Attributes:
        loss: The mean of the batches' losses, if they were given.
    """

    loss: float | None = None

    @property
    def verdict(self) -> str:
        """For all the constraints together."""
        return _together(self.values())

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
        shares = {f"{prefix}{n}/broken": f.broken for n, f in self.items() if f.broken is not None}
        figures = _scalars(prefix, self, ["value", "error"], lambda _, number: np.isfinite(number))
        return figures | {key: share for key, share in shares.items() if np.isfinite(share)}

    def __repr__(self) -> str:
        cells = {}
        for name, f in self.items():
            lines = torch.stack([f.value, f.error, f.lower, f.upper]).reshape(4, -1).T.tolist()
            pairs = zip(lines, f.verdicts, strict=True)
            cells[name] = [[*(f"{n:.4g}" for n in line), verdict] for line, verdict in pairs]
        names = {name: finding.names for name, finding in self.items() if finding.names}
        for name, f in self.items():
            if f.worst is not None:
                names[name] = (f"{f.broken:.2%} broken, worst at {f.worst}",)
        return _table(["value", "error", "lower", "upper", "verdict"], cells, names)


def _together(findings: Collection[Finding]) -> str:
    """The worst verdict, where "broken" must survive Bonferroni's correction.

    Among many entries at their limits, one seems broken by chance. "Met" needs no correction,
    since it is wrong only if the verdict on a broken entry is.
    """
    worst = worst_verdict(verdict for finding in findings for verdict in finding.verdicts)
    if worst != BROKEN:
        return worst
    count = sum(int((finding.error != 0).sum()) for finding in findings) or 1
    strict = (
        f._evidence.verdicts(f._tail / count) if f._evidence else f.verdicts for f in findings
    )
    return BROKEN if any(BROKEN in verdicts for verdicts in strict) else UNDECIDED


def worst_verdict(verdicts: Iterable[str]) -> str:
    return max(verdicts, key=[MET, UNDECIDED, BROKEN].index, default=MET)
