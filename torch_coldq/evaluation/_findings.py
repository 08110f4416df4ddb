"""What `evaluate` returns: a `Finding` for each constraint, in an `Evaluation`."""

from collections.abc import Collection, Iterable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import excess_of
from .._core.records import hide_private_arguments
from .._core.tables import entry_records, flat_scalars, format_entries, read_columns
from ._evidence import ABSENT, BROKEN, MET, UNDECIDED, Evidence

_BEST_TO_WORST = MET, ABSENT, UNDECIDED, BROKEN


@hide_private_arguments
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
    broken: float | None = None
    worst: int | None = None

    # These are arguments only so that `dataclasses.replace` keeps them. An indexed constraint has
    # the number of its limits that were seen, and any other constraint has an `Evidence`.
    _: KW_ONLY
    _limits_seen: int | None = field(default=None, repr=False)
    _evidence: Any = field(default=None, repr=False)

    @staticmethod
    def _of(evidence: Evidence) -> "Finding":
        spec = evidence.spec
        verdicts = np.array(evidence.verdicts(evidence.tail), object)
        if evidence.absent is not None and not evidence.absent.all():
            verdicts[evidence.absent] = ABSENT

        def shaped(numbers: np.ndarray) -> Tensor:
            return torch.tensor(numbers, device="cpu").reshape(spec.shape)

        return Finding(
            value=shaped(evidence.values),
            error=shaped(evidence.errors),
            lower=shaped(spec.limits[0]),
            upper=shaped(spec.limits[1]),
            verdicts=tuple(verdicts),
            names=spec.names,
            _evidence=evidence,
        )

    @staticmethod
    def _of_indexed(index: np.ndarray, excess: np.ndarray, count: int) -> "Finding":
        """Each limit is known exactly or not at all, so "met" needs every one to be seen."""
        largest = excess.max() if len(excess) else np.nan
        if largest > 0:
            verdict = BROKEN
        else:
            verdict = MET if len(index) == count else UNDECIDED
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
            _limits_seen=len(index),
        )

    @property
    def verdict(self) -> str:
        """The verdict on all the entries together."""
        return _joint_verdict([self])

    @property
    def _values(self) -> np.ndarray:
        return self.value.flatten().numpy()

    @property
    def _errors(self) -> np.ndarray:
        return self.error.flatten().numpy()

    @property
    def _limits(self) -> np.ndarray:
        return torch.stack([self.lower.flatten(), self.upper.flatten()]).numpy()

    @property
    def _excess(self) -> np.ndarray:
        """How far each entry is beyond its limits, or −∞ if it has no samples."""
        return np.nan_to_num(excess_of(self._values, self._limits), nan=-np.inf)

    @property
    def _violation(self) -> float:
        """Infinite if an entry is unknown, unless that is for one group and others are known."""
        known = ~np.isnan(self._values)
        has_groups = self._evidence is not None and self._evidence.absent is not None
        if not (known.any() if has_groups else known.all()):
            return np.inf
        return float(self._excess.max(initial=0))

    @property
    def _has_evidence(self) -> np.ndarray:
        """Whether `_evidence` describes each entry.

        A trainer takes each entry from the validation set where it does worst, but keeps the
        evidence of only one set.
        """
        return np.isclose(self._evidence.values, self._values, rtol=0, atol=0, equal_nan=True)

    def _interval(self) -> np.ndarray:
        """The ends of each entry's confidence interval, of shape (2, entries)."""
        if self._evidence is None:
            return np.array([self._values, self._values])
        return np.where(self._has_evidence, self._evidence.interval(), np.nan)

    def _records(self, name: str) -> list[dict[str, Any]]:
        size = len(self.verdicts)
        if self._evidence is None:
            confidence = 1.0
            counts = np.array([self._limits_seen], float)
        else:
            confidence = round(1 - 2 * self._evidence.tail, 12)
            counts = np.where(self._has_evidence, self._evidence.samples, np.nan)
        low, high = self._interval()
        columns = {
            "value": self._values,
            "error": self._errors,
            "interval_low": low,
            "interval_high": high,
            "confidence": np.full(size, confidence),
            "lower": self._limits[0],
            "upper": self._limits[1],
            "count": counts.round(6),
        }
        lists = {key: column.tolist() for key, column in columns.items()}
        return entry_records(name, self.names, lists | {"verdict": list(self.verdicts)})

    def _group_records(self) -> list[list[dict[str, Any]] | None]:
        """For each entry of a gap or a ratio, the two groups that it compares. None for others."""
        records: list[Any] = [None] * len(self.verdicts)
        evidence = self._evidence
        if evidence is None or not evidence.compares_groups:
            return records
        rates = evidence.means.tolist()
        counts = evidence.row_samples.round(6).tolist()
        groups = evidence.groups * (len(rates) // len(evidence.groups))
        for entry in np.flatnonzero(self._has_evidence).tolist():
            records[entry] = [
                {"group": groups[n], "rate": rates[n] if counts[n] else None, "count": counts[n]}
                for n in evidence.spec.mix.picks[entry]
            ]
        return records


class Evaluation(dict[str, Finding]):
    """Each constraint's `Finding` by name. It prints as a table.

    Attributes:
        loss: The mean of the batches' losses, if they were given. Each counts by its samples.
    """

    loss: float | None = None
    _params: frozenset[int] = frozenset()  # These are the ids of the model's parameters, if known.

    @property
    def verdict(self) -> str:
        """The verdict on all the constraints together."""
        return _joint_verdict(self.values())

    @property
    def violation(self) -> float:
        """How far the worst entry's value is beyond its limits.

        Groups with no samples are left out. It is infinite if any other entry had none.
        """
        return max((finding._violation for finding in self.values()), default=0.0)

    def scalars(self, prefix: str = "constraints/") -> dict[str, float]:
        """The finite values and errors as a flat dict, named as in `Report.scalars`."""
        tables = {}
        for name, finding in self.items():
            tables[name] = read_columns(finding, ["value", "error"])
            if finding.broken is not None:
                tables[name]["broken"] = [finding.broken]
        return flat_scalars(prefix, tables)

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
        groups = [pair for finding in self.values() for pair in finding._group_records()]
        if not any(groups):
            return records
        return [record | {"groups": pair} for record, pair in zip(records, groups, strict=True)]

    def __repr__(self) -> str:
        keys = "value", "error", "lower", "upper"
        tables, names, urgency = {}, {}, {}
        for name, finding in self.items():
            tables[name] = read_columns(finding, keys) | {"verdict": list(finding.verdicts)}
            urgency[name] = [_BEST_TO_WORST.index(verdict) for verdict in finding.verdicts]
            names[name] = finding.names or ()
            if finding.worst is not None:
                names[name] = (f"{finding.broken:.2%} broken, worst at {finding.worst}",)
        return format_entries({key: key for key in (*keys, "verdict")}, tables, names, urgency)


def _joint_verdict(findings: Collection[Finding]) -> str:
    """The worst verdict, where "broken" must survive Bonferroni's correction.

    Among many entries at their limits, one seems broken by chance. "Met" needs no correction,
    since it is wrong only if the verdict on a broken entry is.
    """
    worst = worst_verdict(v for finding in findings for v in finding.verdicts if v != ABSENT)
    if worst != BROKEN:
        return worst
    tests = sum(np.count_nonzero((f._errors != 0) & ~np.isnan(f._values)) for f in findings) or 1
    for finding in findings:
        evidence = finding._evidence
        verdicts = evidence.verdicts(evidence.tail / tests) if evidence else finding.verdicts
        if BROKEN in verdicts:
            return BROKEN
    return UNDECIDED


def worst_verdict(verdicts: Iterable[str]) -> str:
    return max(verdicts, key=_BEST_TO_WORST.index, default=MET)
