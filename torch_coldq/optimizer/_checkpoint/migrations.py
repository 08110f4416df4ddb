"""Converts the JSON of each released format to today's.

Each function says what its format did differently. What an old format lacks gets its default.
"""

import math
from typing import Any

import torch

from ..._core.arrays import LARGEST
from ..._core.mix import Mix
from ..._core.reading import Spec
from ..._core.records import to_plain
from .._pricing.row import Row

Json = dict[str, Any]

# fmt: off
_FORMAT_1_COLUMNS = (
    "value", "lower", "upper", "violation", "total_violation", "queue", "multiplier", "known",
)
# These keys of a row and of its estimate have been renamed since format 2 or 3.
_ROW_KEYS = {"speed": "velocity", "heading": "mean_velocity", "price": "mean_price"}
_ESTIMATE_KEYS = {
    "echo": "bias", "alertness": "boost", "sightings": "observations", "samples": "weight",
}
_PROGRESS_DEFAULTS: Json = {
    "gap": 0, "streak": 0, "bursts": 0, "stuck": 0, "closest": 0.0, "marks": [], "late": 0,
    "usual": 0.0, "halfway": 0.0, "overdue": False, "farthest": [], "peak": 0.0, "first": None,
    "noisy": 0, "noisy_entry": None, "suspect": 0, "suspects": 0,
}
_LEDGER_DEFAULTS = {
    "miss": 0.0, "active": 0.0, "size": 0.0, "gain": 0.0, "floor": 0.0, "calm": 1.0, "rows": 0,
}
# fmt: on


def upgrade(saved: Json, version: int) -> Json:
    """The JSON of this format version in today's format. The argument may be changed."""
    if version == 1:
        saved = _from_format_1(saved)
    if version <= 3:
        saved = _from_format_2_or_3(saved)
    if version <= 4:
        saved = _from_format_4(saved)
    return saved


def _from_format_1(old: Json) -> Json:
    """Format 1 kept model-sized mean gradients. They are dropped, and estimated afresh."""
    tracker, records, inherited = old["tracker"], {}, {}
    for name, record in old["ledger"]["records"].items():
        status = dict(zip(_FORMAT_1_COLUMNS, record["table"], strict=True))
        pairs = zip(status["value"], status.pop("known"), strict=True)
        status["value"] = [value if known else math.nan for value, known in pairs]
        status["error"] = [math.nan if name in tracker["tracks"] else 0.0] * len(status["value"])
        alarms = {"given": ["stuck"] if record["warned"] else []}
        records[name] = record | {"status": status, "names": None, "alarms": alarms}
    for name, rows in tracker["tracks"].items():
        estimates = [row["estimate"] for row in rows]
        inherited[name] = {"estimates": estimates, "queues": records[name]["status"]["queue"]}
    settings = {"margin": tracker["margin"], "reuse": tracker["reuse"]}
    return old | {
        "history": old["ledger"] | {"records": records},
        "pricing": {"settings": settings, "scaling": {}, "state": None, "inherited": inherited},
    }


def _from_format_2_or_3(old: Json) -> Json:
    """These spread each constraint over several tables, and saved some records as tuples.

    Format 2 had no calibrations and no ledgers.
    """
    history, pricing = old["history"], old["pricing"]
    sampled, tracks = _sampled(pricing), {}
    warned = ["metric"] if history["extra"].pop("warned", False) else []
    for name, record in history["records"].items():
        alarms, calibration = record["alarms"], history.get("calibrations", {}).get(name)
        kinds = alarms.get("given", [])
        if calibration:
            kinds += calibration.pop("warned")
            beyond = calibration.pop("beyond") or (calibration["step"], 0, 0.0)
            calibration |= _named(beyond, "beyond_step", "beyond_evaluations", "beyond_excess")
            sampled.setdefault(name, {"spec": None, "rows": [], "duals": []})
        if name in sampled:
            sampled[name] |= {"calibration": calibration, "stalled": False, "charge": None}
        warned += [f"{'unmet' if kind in ('stuck', 'late') else kind}:{name}" for kind in kinds]
        progress = _with_defaults(_PROGRESS_DEFAULTS, alarms)
        progress["step"] = alarms.get("step", history["rounds"])
        progress["long_gaps"] = 0 if alarms.get("regular") else 1
        tracks[name] = {
            "shape": record["shape"],
            "names": record["names"],
            "status": record["status"] | {"price": [math.nan] * len(record["status"]["value"])},
            "effort": 0.0,
            "progress": progress,
            "sampled": sampled.get(name),
        }
    ledgers = history.get("ledgers", {})
    for ledger in ledgers.values():
        # All the limits shared one price. Each finds its own multiplier within a few visits.
        ledger.pop("square", None)
        ledger |= _LEDGER_DEFAULTS | {"multipliers": torch.zeros_like(ledger["queues"])}
    return old | {
        "pricing": pricing["settings"],
        "history": {
            "rounds": history["rounds"],
            "queue": history["queue"],
            "tracks": tracks,
            "ledgers": ledgers,
            "shared": pricing["state"] and _shared(pricing["state"], sampled),
            "scaling": {"parts": 1.0, "certain": False} | pricing["scaling"],
            "extra": history["extra"],
            "warned": warned,
        },
    }


def _from_format_4(old: Json) -> Json:
    """Format 4 had no easing, so its runs go on toward their limits at once."""
    for track in old["history"]["tracks"].values():
        track["priced"] = False
        if track["sampled"]:
            spec = track["sampled"]["spec"] and Spec._field_defaults | track["sampled"]["spec"]
            track["sampled"] |= {"spec": spec, "figures": None, "steady": 0}
            for dual in track["sampled"]["duals"]:
                dual["easing"] = None
    return old


def _sampled(pricing: Json) -> dict[str, Json]:
    """Each constraint's rows and duals, which formats 2 and 3 concatenated in order of name."""
    sampled: dict[str, Json] = {}
    for name, inherited in pricing["inherited"].items():
        # These come from format 1, whose drift and checks were of the gradients that are dropped.
        estimates = [old | {"drift": 0.0, "checks": 0} for old in inherited["estimates"]]
        sampled[name] = {
            "spec": None,
            "rows": [_row({"estimate": old, "usual": old["batch"]}) for old in estimates],
            "duals": [_dual([0.0, queue, queue, 0.0]) for queue in inherited["queues"]],
        }
    state = pricing["state"] or {"table": {}, "rows": [], "duals": []}
    rows, duals = iter(state["rows"]), iter(state["duals"])
    for name, spec in sorted(state["table"].items()):
        mix = Mix.from_matrices(*spec["mix"]) if spec["mix"] else None
        entry_count = spec["limits"].shape[1]
        row_count = mix.rows if mix else entry_count
        sampled[name] = {
            "spec": spec | {"mix": mix and to_plain(mix)},
            "rows": [_row(next(rows)) for _ in range(row_count)],
            "duals": [_dual(next(duals)) for _ in range(entry_count)],
        }
    return sampled


def _row(old: Json) -> Json:
    row = {_ROW_KEYS.get(key, key): value for key, value in old.items()}
    row["estimate"] = {_ESTIMATE_KEYS.get(key, key): n for key, n in old["estimate"].items()}
    row["estimate"] |= {"least": -LARGEST, "most": LARGEST}  # The figures' range was not kept.
    return _with_defaults(to_plain(Row()), row)


def _dual(old: list[float]) -> Json:
    """Format 2 had no mean multiplier, so the latest multiplier stands in for it."""
    numbers = [*old, old[0]] if len(old) == 4 else old
    return _named(numbers, "multiplier", "lower", "upper", "floor", "mean") | {"opposed": 0.0}


def _shared(state: Json, sampled: dict[str, Json]) -> Json:
    unchanged = "identity", "metric", "means", "gram", "energies", "countdown"
    guard = state.get("guard", (1.0, 1.0, 0.0, 0))
    return {key: state[key] for key in unchanged} | {
        "counts": {name: len(sampled[name]["rows"]) for name in sorted(state["table"])},
        "guard": _named(guard, "factor", "caution", "usual", "steps") | {"calm": 1.0},
    }


def _named(values: Any, *keys: str) -> Json:
    return dict(zip(keys, values, strict=True))


def _with_defaults(defaults: Json, old: Json) -> Json:
    """`defaults`, with the values that `old` has for its keys, at every depth."""
    return {
        key: _with_defaults(default, old.get(key, {}))
        if isinstance(default, dict)
        else old.get(key, default)
        for key, default in defaults.items()
    }
