"""Saving a gate's memory as one tensor of bytes, since loaders expect fixed keys in a state dict.

The bytes are a NumPy archive. It has an array for each field of `State`, under its dotted path,
and the rest of the memory as a header in JSON. To add a field, raise `FORMAT_VERSION` and migrate.
"""

import io
import json
import math
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.mix import Mix
from .._core.records import from_plain, to_plain
from ._feedback import LabelCoverage
from ._records import Entries, Outline
from ._state import Memory, State

FORMAT_VERSION = 2
_NEW_IN_2 = "days", "starved", "weighted"  # Format 1 lacks these keys, which then start afresh.


class Archive(Tensor):
    """A tensor of bytes whose size varies. It is pickled as a plain tensor, for any loader."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone()

    def __create_write_items__(self, name: str, _: Any) -> list[Any]:
        """Have `torch.distributed.checkpoint` save this as an object, which may change in size.

        If torch stops calling this hook, its loader raises "Size mismatch", and a test fails.
        """
        from torch.distributed.checkpoint.metadata import MetadataIndex
        from torch.distributed.checkpoint.planner import WriteItem, WriteItemType

        return [WriteItem(index=MetadataIndex(name), type=WriteItemType.BYTE_IO)]


def save_memory(memory: Memory) -> Tensor:
    header = to_plain(memory)
    arrays = {"format_version": np.array(FORMAT_VERSION)}
    if memory.state:
        header |= to_plain(memory.state.outline)
        arrays |= _flatten(to_plain(memory.state))
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    return pack_arrays(arrays)


def pack_arrays(arrays: Mapping[str, Any]) -> Tensor:
    file = io.BytesIO()
    np.savez(file, **arrays)
    return torch.from_numpy(np.frombuffer(file.getvalue(), np.uint8).copy()).as_subclass(Archive)


def load_memory(saved: Tensor, period: int) -> Memory:
    """The saved memory. The loading gate's `period` is used where format 1 did not keep one."""
    try:
        arrays = dict(np.load(io.BytesIO(saved.numpy(force=True).tobytes()), allow_pickle=False))
        version = int(arrays["format_version"])
        if version <= FORMAT_VERSION:
            header = json.loads(arrays["header"].tobytes())
            if version == 1:
                _migrate_from_1(arrays, header, period)
            state = None
            if "limits" in header:
                outline = {key: header.pop(key) for key in ("layout", "limits")}
                state = _load_state(from_plain(Outline, outline), arrays, version)
            return from_plain(Memory, header, state=state)
    except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"this gate's state is incomplete or damaged: {error!r}") from None
    raise ValueError(
        f"this gate's state has format {version}, but this release reads formats up to "
        f"{FORMAT_VERSION}. Upgrade torch_coldq"
    )


def _load_state(outline: Outline, arrays: dict[str, np.ndarray], version: int) -> State:
    # A new state with the same outline shows what dtype and shape each array must have.
    entries = Entries.blank(
        size=sum(math.prod(limit.shape) for limit in outline.limits),
        terms=arrays["entries.picks"].shape[1],
        rows=len(arrays["row_prices"]),
    )
    blank = to_plain(State.initial(outline, entries))
    if version == 1:
        arrays = arrays | _flatten({key: blank[key] for key in _NEW_IN_2})
    return from_plain(State, _unflatten(arrays, like=blank), outline=outline)


def _flatten(nested: dict[str, Any], prefix: str = "") -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    for key, value in nested.items():
        if isinstance(value, dict):
            arrays |= _flatten(value, f"{prefix}{key}.")
        else:
            arrays[prefix + key] = np.asarray(value, order="C")
    return arrays


def _unflatten(
    arrays: dict[str, np.ndarray], like: dict[str, Any], prefix: str = ""
) -> dict[str, Any]:
    """Nest the arrays as in `like`, and check that they have its dtypes and shapes."""
    nested: dict[str, Any] = {}
    for key, value in like.items():
        if isinstance(value, dict):
            nested[key] = _unflatten(arrays, value, f"{prefix}{key}.")
            continue
        array, expected = arrays[prefix + key], np.asarray(value)
        shape = expected.shape
        if not expected.size:  # A window may hold any number of cases, with an age for each.
            shape = len(arrays[f"{prefix}ages"]), *shape[1:]
        if array.shape != shape or array.dtype != expected.dtype:
            raise ValueError(f"{prefix}{key} must be torch.{expected.dtype}, of shape {shape}")
        nested[key] = array if shape else array.item()
    return nested


def _migrate_from_1(arrays: dict[str, np.ndarray], header: dict[str, Any], period: int) -> None:
    """Format 1 kept its counts in the header, and the entries' factors as dense matrices."""
    clock, coverage = header["clock"], header["coverage"]
    clock["period"] = clock["length"] if clock["automatic"] else period
    header["coverage"] = to_plain(LabelCoverage(count=int(coverage["labelled"]))) | coverage
    if "limits" not in header:
        return
    arrays |= _flatten(header.pop("counts"))
    mix = Mix.from_matrices(arrays["entries.top"], arrays["entries.bottom"])
    sparse = {"picks": mix.picks, "rows": mix.rows, "top": mix.numerator, "bottom": mix.denominator}
    arrays |= _flatten({"entries": sparse})
    weights = np.concatenate([arrays["served.cases.weights"], arrays["served.waiting.weights"]])
    arrays["frequency"] = (weights > 0).sum(0) / max(len(weights), 1)
