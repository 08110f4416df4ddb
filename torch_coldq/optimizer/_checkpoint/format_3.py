"""Reading checkpoints of format 3, and of earlier ones once they have been brought up to it.

Format 3 kept a constraint in several stores, and saved some tuples by position. The defaults here
are for what older formats lack, and for what format 4 adds.
"""

import math
from typing import Any

import torch

from ..._core.arrays import LARGEST

_DUAL = "multiplier", "lower", "upper", "floor", "mean"
_GUARD = "factor", "caution", "usual", "steps"
_BEYOND = "beyond_step", "beyond_evaluations", "beyond_excess"
_RENAMED = {"sightings": "observations", "samples": "weight"}

# fmt: off
_ESTIMATE = {
    "value": 0.0, "variance": 0.0, "observations": 0, "weight": 0.0, "least": -LARGEST,
    "most": LARGEST, "noise": 0.0, "residual": 0.0, "residual_weight": 0.0, "bias": 0.0,
    "boost": 0.0, "checks": 0, "drift": 0.0, "wander": 0.0, "trust": 1.0, "slope": 1.0,
    "slope_variance": 4.0, "covariance": 0.0, "units": 1.0,
}
_GRADIENT = {
    "samples": 0, "weight": 0.0, "spread": 0.0, "noise": 0.0, "square": 0.0, "age": 0, "waited": 0,
    "turn": False, "tried": False,
}
_ORDER = {
    "figure": None, "run": 0, "last_run": 200, "usual_run": 200, "origin": 0.0, "jump": 0.0,
    "held": 0, "jumps": 0.0, "swing": 0.0, "empty": 0, "missed": 0.0,
}
_ROW = {
    "absence": 0, "interval": 1.0, "steps": 0, "usual": 0.0, "each": 1.0, "zeros": 0,
    "velocity": 0.0, "mean_velocity": 0.0, "mean_price": 0.0,
}
_PROGRESS: dict[str, Any] = {
    "gap": 0, "streak": 0, "bursts": 0, "stuck": 0, "closest": 0.0, "marks": [], "late": 0,
    "usual": 0.0, "halfway": 0.0, "overdue": False, "farthest": [], "peak": 0.0, "first": None,
    "noisy": 0, "noisy_entry": None, "suspect": 0, "suspects": 0,
}
_LEDGER = {
    "miss": 0.0, "active": 0.0, "size": 0.0, "gain": 0.0, "floor": 0.0, "calm": 1.0, "rows": 0,
}
# fmt: on


def upgrade(old: dict[str, Any]) -> dict[str, Any]:
    """The JSON of format 3 as that of format 4."""
    history, pricing = old["history"], old["pricing"]
    extra, sampled = dict(history["extra"]), _sampled(pricing)
    tracks, warned = {}, ["metric"] if extra.pop("warned", False) else []
    for name, record in history["records"].items():
        alarms, calibration = record["alarms"], history["calibrations"].get(name)
        kinds = [*alarms.get("given", ()), *(calibration["warned"] if calibration else ())]
        warned += [f"{'unmet' if kind in ('stuck', 'late') else kind}:{name}" for kind in kinds]
        own = sampled.get(name) or (calibration and {"spec": None, "rows": [], "duals": []})
        if own:
            own |= {"calibration": _calibration(calibration), "stalled": False, "charge": None}
        step, regular = alarms.get("step", history["rounds"]), alarms.get("regular", False)
        tracks[name] = {
            "shape": record["shape"],
            "names": record["names"],
            "status": record["status"] | {"price": [math.nan] * len(record["status"]["value"])},
            "effort": 0.0,
            "progress": _filled(_PROGRESS, alarms) | {"step": step, "long_gaps": 1 - regular},
            "sampled": own,
        }
    return {
        "algorithm": old["algorithm"],
        "settings": old["settings"],
        "pricing": pricing["settings"],
        "history": {
            "rounds": history["rounds"],
            "queue": history["queue"],
            "tracks": tracks,
            "ledgers": {name: _ledger(ledger) for name, ledger in history["ledgers"].items()},
            "shared": pricing["state"] and _shared(pricing["state"], sampled),
            "scaling": pricing["scaling"],
            "extra": extra,
            "warned": warned,
        },
    }


def _sampled(pricing: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each constraint's own rows and duals, which lay end to end in the order of the names."""
    found = {}
    for name, kept in pricing["inherited"].items():  # from format 1, whose checks were of its J̄
        estimates = [estimate | {"drift": 0.0, "checks": 0} for estimate in kept["estimates"]]
        found[name] = {
            "spec": None,
            "rows": [_row({"estimate": e, "usual": e["batch"]}) for e in estimates],
            "duals": [_dual([0.0, queue, queue, 0.0, 0.0]) for queue in kept["queues"]],
        }
    state = pricing["state"] or {"table": {}, "rows": [], "duals": []}
    rows, duals = iter(state["rows"]), iter(state["duals"])
    for name, spec in sorted(state["table"].items()):
        size = spec["limits"].shape[1]
        count = spec["mix"][0].shape[1] if spec["mix"] else size
        found[name] = {
            "spec": spec,
            "rows": [_row(next(rows)) for _ in range(count)],
            "duals": [_dual(next(duals)) for _ in range(size)],
        }
    return found


def _row(old: dict[str, Any]) -> dict[str, Any]:
    estimate = {_RENAMED.get(key, key): value for key, value in old["estimate"].items()}
    return _filled(_ROW, old) | {
        "estimate": _filled(_ESTIMATE, estimate),
        "gradient": _filled(_GRADIENT, old.get("gradient", {})),
        "order": _filled(_ORDER, old.get("order", {})),
    }


def _dual(old: list[float]) -> dict[str, float]:
    return dict(zip(_DUAL, old, strict=True), opposed=0.0)


def _shared(state: dict[str, Any], sampled: dict[str, dict[str, Any]]) -> dict[str, Any]:
    kept = "identity", "metric", "means", "gram", "energies", "countdown"
    return {key: state[key] for key in kept} | {
        "counts": {name: len(sampled[name]["rows"]) for name in sorted(state["table"])},
        "guard": dict(zip(_GUARD, state.get("guard", (1.0, 1.0, 0.0, 0)), strict=True), calm=1.0),
    }


def _calibration(old: dict[str, Any] | None) -> dict[str, Any] | None:
    if old is None:
        return None
    kept = {key: value for key, value in old.items() if key not in ("beyond", "warned")}
    return kept | dict(zip(_BEYOND, old["beyond"] or (old["step"], 0, 0.0), strict=True))


def _ledger(old: dict[str, Any]) -> dict[str, Any]:
    """Its one price for all the limits has no counterpart. Each finds its own in a few visits."""
    kept = {key: value for key, value in old.items() if key != "square"}
    return kept | _LEDGER | {"multipliers": torch.zeros_like(old["queues"])}


def _filled(defaults: dict[str, Any], old: dict[str, Any]) -> dict[str, Any]:
    return {key: old.get(key, default) for key, default in defaults.items()}
