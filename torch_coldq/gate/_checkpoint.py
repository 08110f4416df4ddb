"""A gate's memory as one tensor of bytes, since loaders expect the same keys in every state dict.

The bytes are a NumPy archive with an array for each field of `State`, under its dotted path, and a
header in JSON. To add or rename a field, raise `FORMAT_VERSION` and migrate.
"""

import io
import json
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import asdict, fields, is_dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._feedback import LabelCoverage
from ._limits import Outline
from ._records import Entries
from ._scores import Layout
from ._state import Clock, Memory, State

FORMAT_VERSION = 2
_NEW_IN_2 = "days", "starved", "weighted"  # A state of format 1 has these as a new gate does.
# These fields are saved under other names.
_SAVED_AS = {
    "needs_labels": "late",
    "this_period": "period",
    "bounds_changed": "rebounded",
    "debt_capped": "forgiven",
    "held_back": "starved",
}


class Archive(Tensor):
    """Bytes whose number varies. They are pickled as a plain tensor, which any loader accepts."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone()

    def __create_write_items__(self, name: str, _: Any) -> list[Any]:
        """`torch.distributed.checkpoint` loads a tensor only into one of its size, so save bytes.

        If torch stops calling this hook, its loader raises "Size mismatch", and a test fails.
        """
        from torch.distributed.checkpoint.metadata import MetadataIndex
        from torch.distributed.checkpoint.planner import WriteItem, WriteItemType

        return [WriteItem(index=MetadataIndex(name), type=WriteItemType.BYTE_IO)]


def save(memory: Memory) -> Tensor:
    header: dict[str, Any] = {
        "clock": asdict(memory.clock),
        "coverage": asdict(memory.coverage),
        "warned": sorted(memory.warned),
    }
    arrays = {"format_version": np.array(FORMAT_VERSION)}
    if memory.state:
        outline = memory.state.outline
        header["layout"] = asdict(outline.layout)
        header["limits"] = [
            {"name": name, "shape": shape, "names": outline.names[name]}
            for name, shape in outline.shapes.items()
        ]
        arrays |= dict(_arrays(memory.state))
    return pack(arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


def pack(arrays: Mapping[str, Any]) -> Tensor:
    file = io.BytesIO()
    np.savez(file, **arrays)
    return torch.from_numpy(np.frombuffer(file.getvalue(), np.uint8).copy()).as_subclass(Archive)


def load(saved: Tensor, period: int) -> Memory:
    """`period` is that of the gate that loads, which stands in where format 1 did not keep it."""
    try:
        arrays = dict(np.load(io.BytesIO(saved.numpy(force=True).tobytes()), allow_pickle=False))
        version = int(arrays["format_version"])
        if version <= FORMAT_VERSION:
            header = json.loads(arrays["header"].tobytes())
            if version == 1:
                _migrate_from_1(arrays, header, period)
            coverage = header["coverage"] | {"first_no": tuple(header["coverage"]["first_no"])}
            return Memory(
                clock=Clock(**header["clock"]),
                state=_state(arrays, header, version) if "limits" in header else None,
                coverage=LabelCoverage(**coverage),
                warned=frozenset(header["warned"]),
            )
    except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"this gate's state is incomplete or damaged: {error!r}") from None
    raise ValueError(
        f"this gate's state has format {version}, but this release reads formats up to "
        f"{FORMAT_VERSION}. Upgrade torch_coldq"
    )


def _migrate_from_1(arrays: dict[str, np.ndarray], header: dict[str, Any], period: int) -> None:
    """Format 1 kept its counts in the header, and a factor for every entry and row."""
    clock, coverage = header["clock"], header["coverage"]
    clock["period"] = clock["length"] if clock["automatic"] else period
    coverage["count"] = int(coverage["labelled"])
    if "limits" in header:
        arrays |= {key: np.array(count) for key, count in header["counts"].items()}
        top, bottom = arrays["entries.top"], arrays["entries.bottom"]
        unused = (top == 0) & (bottom == 0)
        picks = unused.argsort(1, kind="stable")[:, : (~unused).sum(1).max()]
        arrays["entries.picks"], arrays["entries.rows"] = picks, np.array(top.shape[1])
        arrays["entries.top"] = np.take_along_axis(top, picks, 1)
        arrays["entries.bottom"] = np.take_along_axis(bottom, picks, 1)
        counted = np.concatenate([arrays[f"served.{p}.weights"] for p in ("cases", "waiting")]) > 0
        arrays["frequency"] = counted.sum(0) / max(len(counted), 1)


def _arrays(record: Any, prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for field in fields(record):
        key = prefix + _SAVED_AS.get(field.name, field.name)
        value = getattr(record, field.name)
        if not is_dataclass(value):
            yield key, np.asarray(value, order="C")
        elif not isinstance(value, Outline):
            yield from _arrays(value, f"{key}.")


def _state(arrays: Mapping[str, np.ndarray], header: dict[str, Any], version: int) -> State:
    """A blank state of the same outline shows what type and shape each array must have."""
    layout, limits = header["layout"], header["limits"]
    outline = Outline(
        layout=Layout(tail=tuple(layout["tail"]), exclusive=layout["exclusive"]),
        shapes={limit["name"]: tuple(limit["shape"]) for limit in limits},
        names={limit["name"]: limit["names"] and tuple(limit["names"]) for limit in limits},
    )

    def filled(blank: Any, prefix: str = "") -> Any:
        found = {}
        for field in fields(blank):
            key = prefix + _SAVED_AS.get(field.name, field.name)
            value = getattr(blank, field.name)
            if isinstance(value, Outline) or (version == 1 and key in _NEW_IN_2):
                continue
            if is_dataclass(value):
                found[field.name] = filled(value, f"{key}.")
                continue
            like, array = np.asarray(value), arrays[key]
            shape = like.shape if like.size else (len(arrays[f"{prefix}ages"]), *like.shape[1:])
            if (array.shape, array.dtype) != (shape, like.dtype):
                raise ValueError(f"{key} must be torch.{like.dtype}, of shape {shape}")
            found[field.name] = array if shape else array.item()
        return replace(blank, **found)

    size, most = sum(outline.sizes), arrays["entries.picks"].shape[1]
    return filled(State.first(outline, Entries.blank(size, most, len(arrays["row_prices"]))))
