"""What an evaluation returns. The public names are in `evaluation`."""

import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .._core.arrays import violation
from .._core.tables import _keyed, _table
from ._evidence import ABSENT, BROKEN, MET, UNDECIDED, Evidence

_ORDER = MET, ABSENT, UNDECIDED, BROKEN  # from best to worst
# A ready-made comparison names an entry by its class, its set of samples, and then two groups.
_BEFORE_GROUPS = re.compile(r"((class|label) \d+, )?((true|false) positives, )?")


@dataclass(frozen=True, eq=False)
class Finding:
    """One constraint on all the data. The tensors are float64, in the constraint's shape.

    Attributes:
        value: NaN for an entry that had no samples. For an exact constraint, its worst batch's.
        error: Its standard error. NaN where there were too few batches to know it.
        lower, upper: The limits.
        verdicts: For each entry alone: "met", "broken", "too few samples to tell", or "absent" for
            a group that never occurs.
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
    _grouped: bool = field(default=False, repr=False)  # its entries are for groups
    _seen: int | None = field(default=None, repr=False)  # of an indexed constraint's limits

    @staticmethod
    def _of(evidence: Evidence, confidence: float, absent: np.ndarray | None = None) -> "Finding":
        """`absent` marks the entries whose groups never occurred, if there are groups."""
        spec, tail, values = evidence.spec, (1 - confidence) / 2, evidence.values
        verdicts = np.array(evidence.verdicts(tail), object)
        if absent is not None and not absent.all():
            verdicts[absent] = ABSENT

        def shaped(numbers: np.ndarray) -> Tensor:
            return torch.tensor(numbers, device="cpu").reshape(spec.shape)

        return Finding(
            value=shaped(values),
            error=shaped(evidence.errors(-special.ndtri(tail))),
            lower=shaped(spec.limits[0]),
            upper=shaped(spec.limits[1]),
            verdicts=tuple(verdicts),
            names=spec.names,
            _evidence=evidence,
            _tail=tail,
            _grouped=absent is not None,
        )

    @staticmethod
    def _of_indexed(index: np.ndarray, excess: np.ndarray, count: int) -> "Finding":
        """Each limit is known exactly or not at all, so "met" needs every one to be seen."""
        largest = excess.max() if len(excess) else np.nan
        verdict = BROKEN if largest > 0 else MET if len(index) == count else UNDECIDED
        value, error, lower, upper = torch.from_numpy(np.array([largest, 0, -np.inf, 0]))
        return Finding(
            value=value,
            error=error,
            lower=lower,
            upper=upper,
            verdicts=(verdict,),
            names=("worst excess",),
            broken=float(np.mean(excess > 0)) if len(excess) else np.nan,
            worst=int(index[excess.argmax()]) if len(excess) else None,
            _seen=len(index),
        )

    @property
    def verdict(self) -> str:
        """For all the entries together."""
        return _together([self])

    @property
    def _violation(self) -> float:
        """Infinite if an entry is unknown, unless that is for one group and others are known."""
        limits = torch.stack([self.lower.flatten(), self.upper.flatten()]).numpy()
        unknown = np.isnan(values := self.value.flatten().numpy())
        if unknown.all() if self._grouped else unknown.any():
            return np.inf
        return float(violation(values[~unknown], limits[:, ~unknown]).max())

    @property
    def _compares_groups(self) -> bool:
        spec = self._evidence and self._evidence.spec
        return bool(spec and spec.mix and spec.kind == "rates")

    def _groups(self) -> list[list[dict[str, Any]] | None]:
        """For each entry of a gap or a ratio, the two groups that it compares."""
        found: list[Any] = [None] * len(self.verdicts)
        evidence = self._evidence
        if not (self._compares_groups and evidence and evidence.spec.mix and self.names):
            return found
        mix, counts = evidence.spec.mix, evidence.row_samples.round(6).tolist()
        rates = [
            mean if n else None for mean, n in zip(evidence.means.tolist(), counts, strict=True)
        ]
        for entry in np.flatnonzero(self._has_evidence()).tolist():
            rows = mix.picks[entry].tolist()
            pairs = zip(_two_groups(self.names, entry, mix.is_ratio), rows, strict=True)
            found[entry] = [{"group": g, "rate": rates[n], "count": counts[n]} for g, n in pairs]
        return found

    def _has_evidence(self) -> np.ndarray:
        """The entries that `_evidence` is of. The worst of several sets has that of only one."""
        values = self.value.flatten().numpy()
        if self._evidence is None:
            return np.zeros(len(values), bool)
        return np.isclose(self._evidence.values, values, rtol=0, atol=0, equal_nan=True)

    def _interval(self) -> tuple[np.ndarray, np.ndarray]:
        """The two ends of each entry's confidence interval, and its number of samples."""
        values, evidence = self.value.flatten().numpy(), self._evidence
        if evidence is None:
            return np.array([values, values]), np.array([self._seen], float)
        found = [*evidence.interval(self._tail), evidence.samples]
        own = np.where(self._has_evidence(), found, np.nan)
        return own[:2], own[2]

    def _records(self, name: str) -> list[dict[str, Any]]:
        values, ((low, high), count) = self.value.flatten().numpy(), self._interval()
        columns: dict[str, Any] = {
            "value": values,
            "error": self.error.flatten(),
            "interval_low": low,
            "interval_high": high,
            "confidence": np.full(len(values), round(1 - 2 * self._tail, 12)),
            "lower": self.lower.flatten(),
            "upper": self.upper.flatten(),
            "count": count.round(6),
        }
        names = self.names or ([None] if len(values) == 1 else list(map(str, range(len(values)))))
        lines = zip(*(column.tolist() for column in columns.values()), strict=True)
        return [
            {"constraint": name, "entry": entry}
            | {key: n if math.isfinite(n) else None for key, n in zip(columns, line, strict=True)}
            | {"verdict": verdict}
            for entry, line, verdict in zip(names, lines, self.verdicts, strict=True)
        ]


class Evaluation(dict[str, Finding]):
    """Each constraint's `Finding` by name. It prints as a table.

    Attributes:
        loss: The mean of the batches' losses, if they were given. Each counts by its samples.
    """

    loss: float | None = None
    _params: frozenset[int] = frozenset()  # the ids of the evaluated model's, if known

    @property
    def verdict(self) -> str:
        """For all the constraints together."""
        return _together(self.values())

    @property
    def violation(self) -> float:
        """How far the worst entry's value is beyond its limits.

        Groups with no samples are left out. It is infinite if any other entry had none.
        """
        return max((finding._violation for finding in self.values()), default=0.0)

    def scalars(self, prefix: str = "constraints/") -> dict[str, float]:
        """The finite values and errors as a flat dict, named as in `Report.scalars`."""
        columns = {
            name: {"value": f.value.flatten().tolist(), "error": f.error.flatten().tolist()}
            | ({} if f.broken is None else {"broken": [f.broken]})
            for name, f in self.items()
        }
        return {key: n for key, n in _keyed(prefix, columns).items() if math.isfinite(n)}

    def to_records(self) -> list[dict[str, Any]]:
        """A dict for each entry, fit for strict JSON and for `pandas.DataFrame`.

        The keys are constraint, entry, value, error, interval_low, interval_high, confidence,
        lower, upper, count and verdict. `count` is the samples behind the entry, or behind its
        rarer group, and with sample weights their effective number. What is infinite or not known
        is None.

        If any entry is a gap or a ratio between groups, there is also the key groups. For such an
        entry it lists a dict for each of the two, with the keys group, rate and count.
        """
        records = [record for name, finding in self.items() for record in finding._records(name)]
        groups = [pair for finding in self.values() for pair in finding._groups()]
        if not any(groups):
            return records
        return [record | {"groups": pair} for record, pair in zip(records, groups, strict=True)]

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
        urgency = {name: list(map(_ORDER.index, f.verdicts)) for name, f in self.items()}
        return _table(["value", "error", "lower", "upper", "verdict"], cells, names, urgency)


def _two_groups(names: tuple[str, ...], entry: int, ratio: bool) -> tuple[str, str]:
    """The groups in a name like "a / b". Each ratio's inverse shows where to split the name."""
    pair, sign = _BEFORE_GROUPS.sub("", names[entry], count=1), " / " if ratio else " − "
    parts = pair.split(sign)
    splits = [(sign.join(parts[:n]), sign.join(parts[n:])) for n in range(1, len(parts))]
    before = names[entry].removesuffix(pair)
    if len(splits) > 1:
        splits = [(a, b) for a, b in splits if f"{before}{b}{sign}{a}" in names] or splits
    return splits[0] if splits else ("first", "second")


def _together(findings: Collection[Finding]) -> str:
    """The worst verdict, where "broken" must survive Bonferroni's correction.

    Among many entries at their limits, one seems broken by chance. "Met" needs no correction,
    since it is wrong only if the verdict on a broken entry is.
    """
    worst = worst_verdict(v for finding in findings for v in finding.verdicts if v != ABSENT)
    if worst != BROKEN:
        return worst
    count = (
        sum(int(((finding.error != 0) & ~finding.value.isnan()).sum()) for finding in findings) or 1
    )
    strict = (
        f._evidence.verdicts(f._tail / count) if f._evidence else f.verdicts for f in findings
    )
    return BROKEN if any(BROKEN in verdicts for verdicts in strict) else UNDECIDED


def worst_verdict(verdicts: Iterable[str]) -> str:
    return max(verdicts, key=_ORDER.index, default=MET)
