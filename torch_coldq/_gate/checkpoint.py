"""A gate's memory as named tensors, which `torch.save` and safetensors both take.

Every later release must open these keys. To change them, raise `FORMAT_VERSION` and migrate.
"""

import itertools
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .alarms import Coverage
from .limits import Outline
from .records import Cases, Entries, Sums, Window
from .scores import Layout
from .state import Clock, State

FORMAT_VERSION = 1

# Each array's key, and its dimensions.
_CASES = {
    "scores": "cases decisions actions",
    "effects": "cases decisions actions rows",
    "costs": "cases decisions actions rows",
    "weights": "cases rows",
    "ages": "cases",
}
_SUMS = {"effects": "rows", "weights": "rows"}
_ENTRIES = {
    "top": "entries rows",
    "bottom": "entries rows",
    "limits": "2 entries",
    "late": "entries",
}
_RECORDS = {
    "entries": (Entries, _ENTRIES),
    "stream": (Sums, _SUMS),
    "period": (Sums, _SUMS),
}
_WINDOWS, _PARTS = ("served", "labelled"), ("cases", "waiting")
_ARRAYS = {
    "per_case": "entries",
    "rebounded": "entries",
    "worst": "entries",
    "worst_excess": "entries",
    "debt": "2 entries",
    "forgiven": "entries",
    "prices": "entries",
    "row_prices": "rows",
}
_FLAGS = {"late", "per_case", "rebounded", "forgiven"}
_COUNTS = "served_count", "labelled_count", "outdated"
_CLOCK = "length", "automatic", "seen"
_COVERAGE = "served", "served_no", "first_no", "labelled", "labelled_no"


@dataclass(frozen=True)
class Memory:
    """All that a gate keeps. A call builds a new one, and swaps it in when nothing can fail."""

    clock: Clock
    state: State | None = None  # until the first cases
    coverage: Coverage = Coverage()
    warned: frozenset[str] = frozenset()

    @property
    def outline(self) -> Outline | None:
        return None if self.state is None else self.state.outline


def save(memory: Memory) -> dict[str, Tensor]:
    """What is not an array goes in "header", as the bytes of JSON."""
    header: dict[str, Any] = {
        "clock": {key: getattr(memory.clock, key) for key in _CLOCK},
        "coverage": {key: getattr(memory.coverage, key) for key in _COVERAGE},
        "warned": sorted(memory.warned),
    }
    arrays = {"format_version": np.array(FORMAT_VERSION)}
    if state := memory.state:
        outline = state.outline
        header["counts"] = {key: getattr(state, key) for key in _COUNTS}
        header["layout"] = {"tail": outline.layout.tail, "exclusive": outline.layout.exclusive}
        header["limits"] = [
            {"name": name, "shape": shape, "names": outline.names[name]}
            for name, shape in outline.shapes.items()
        ]
        arrays |= {key: getattr(state, key) for key in _ARRAYS}
        for name, (_, keys) in _RECORDS.items():
            arrays |= {f"{name}.{key}": getattr(getattr(state, name), key) for key in keys}
        for name, part in itertools.product(_WINDOWS, _PARTS):
            cases = getattr(getattr(state, name), part)
            arrays |= {f"{name}.{part}.{key}": getattr(cases, key) for key in _CASES}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    return {key: torch.from_numpy(array.copy()) for key, array in arrays.items()}


def load(saved: Mapping[str, Tensor]) -> Memory:
    if (version := int(saved["format_version"])) != FORMAT_VERSION:
        raise ValueError(
            f"this gate's state has format {version}, but this release reads format "
            f"{FORMAT_VERSION}. Upgrade torch_coldq"
        )
    try:
        header = json.loads(saved["header"].numpy(force=True).tobytes())
        coverage = header["coverage"] | {"first_no": tuple(header["coverage"]["first_no"])}
        return Memory(
            clock=Clock(**{key: header["clock"][key] for key in _CLOCK}),
            state=_state(saved, header) if "limits" in header else None,
            coverage=Coverage(**{key: coverage[key] for key in _COVERAGE}),
            warned=frozenset(header["warned"]),
        )
    except (KeyError, ValueError, TypeError) as error:
        raise ValueError(f"this gate's state is incomplete or damaged: {error!r}") from None


def _state(saved: Mapping[str, Tensor], header: dict[str, Any]) -> State:
    layout = Layout(tail=tuple(header["layout"]["tail"]), exclusive=header["layout"]["exclusive"])
    limits = header["limits"]
    outline = Outline(
        layout=layout,
        shapes={limit["name"]: tuple(limit["shape"]) for limit in limits},
        names={limit["name"]: limit["names"] and tuple(limit["names"]) for limit in limits},
    )
    sizes = {"2": 2, "decisions": layout.shape[0], "actions": layout.shape[1]}
    sizes |= {"entries": sum(outline.sizes), "rows": len(saved["row_prices"])}

    def arrays(keys: dict[str, str], prefix: str = "") -> dict[str, Any]:
        found, known = {}, sizes | {"cases": len(saved.get(f"{prefix}ages", ()))}
        for key, dimensions in keys.items():
            tensor, shape = saved[prefix + key], tuple(known[name] for name in dimensions.split())
            dtype = torch.bool if key in _FLAGS else torch.float64
            if (tensor.shape, tensor.dtype) != (shape, dtype):
                raise ValueError(f"{prefix}{key} must be {dtype}, of shape {shape}")
            found[key] = tensor.numpy(force=True).copy()
        return found

    def window(name: str) -> Window:
        return Window(**{part: Cases(**arrays(_CASES, f"{name}.{part}.")) for part in _PARTS})

    return State(
        outline=outline,
        served=window("served"),
        labelled=window("labelled"),
        **{name: kind(**arrays(keys, f"{name}.")) for name, (kind, keys) in _RECORDS.items()},
        **arrays(_ARRAYS),
        **{key: header["counts"][key] for key in _COUNTS},
    )
