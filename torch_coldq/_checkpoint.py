"""The state dict's format: the base optimizer's own, with more entries in its first group.

    "coldq_format_version"  an integer
    "coldq"                 JSON of the algorithm's name, its settings, the ledger and the tracker
    "coldq_tensors"         a tuple of the model-sized tensors, which the JSON refers to by index
    "coldq_vectors"         the tracker's vectors, as a tuple; under FSDP2, "coldq_vectors_<rank>"

A group's entries are the one place that both `load_state_dict` and distributed checkpointing leave
uncast and undropped. The latter loads a string or a tuple whole, so a fresh optimizer can receive
constraints that it has never seen.
"""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ._ledger import Ledger
from ._observe.observer import Observer
from ._observe.weights import Group

FORMAT_VERSION = 1


class Saved(NamedTuple):
    """The parts of an optimizer that a checkpoint covers."""

    groups: list[Group]
    algorithm: str
    settings: dict[str, Any]
    ledger: Ledger
    observer: Observer


def pack(state_dict: dict[str, Any], saved: Saved) -> dict[str, Any]:
    tensors: list[Tensor] = []

    def refer(tensor: Tensor) -> dict[str, int]:
        tensors.append(tensor)
        return {"coldq_tensor": len(tensors) - 1}

    tracker = saved.observer.tracker
    state = {
        "algorithm": saved.algorithm,
        "settings": saved.settings,
        "ledger": saved.ledger.state_dict(),
        "tracker": tracker.state_dict(),
    }
    groups = [{k: v for k, v in g.items() if k != "domain"} for g in state_dict["param_groups"]]
    groups[0] |= {
        "coldq_format_version": FORMAT_VERSION,
        "coldq": json.dumps(state, default=refer),
        "coldq_tensors": tuple(tensors),
        _vectors_key(saved.groups): (json.dumps(tracker.layout), *tracker.vectors()),
    }
    return state_dict | {"param_groups": groups}


def unpack(
    state_dict: dict[str, Any], saved: Saved, load_base: Callable[[dict[str, Any]], list[Group]]
) -> None:
    """Load a state dict. `load_base` loads torch's part, and returns the new groups."""
    first = state_dict["param_groups"][0]
    if "coldq" not in first:
        raise ValueError(
            "this state dict holds no torch_coldq state. Load a plain optimizer's state into that "
            "optimizer, and then wrap it. With torch.distributed.checkpoint, leave "
            "flatten_optimizer_state_dict off"
        )
    if first["coldq_format_version"] != FORMAT_VERSION:
        raise ValueError(
            f"the state dict has format version {first['coldq_format_version']}, and this release "
            f"reads version {FORMAT_VERSION}. Upgrade torch_coldq"
        )

    def resolve(entry: dict[str, Any]) -> Any:
        if not isinstance(index := entry.get("coldq_tensor"), int):
            return entry
        if index >= len(first.get("coldq_tensors", ())):
            raise ValueError("the state dict has lost tensors: load it on every rank")
        return first["coldq_tensors"][index].clone()

    state = json.loads(first["coldq"], object_hook=resolve)
    if state["algorithm"] != saved.algorithm:
        raise ValueError(
            f"the state dict was saved by {state['algorithm']}, not by {saved.algorithm}"
        )
    layout, *vectors = first.get(_vectors_key(saved.groups), ("[]",))

    # The base checks its part before anything changes.
    domains = [group.get("domain") for group in saved.groups]
    groups = [
        {key: value for key, value in group.items() if not key.startswith("coldq")}
        for group in state_dict["param_groups"]
    ]
    for group, domain in zip(
        load_base(state_dict | {"param_groups": groups}), domains, strict=True
    ):
        if domain is not None:
            group["domain"] = domain
    saved.settings.update(state["settings"])
    saved.ledger.load_state_dict(state["ledger"])
    saved.observer.tracker.load_state_dict(state["tracker"], json.loads(layout), vectors)
    saved.observer.pending = {}


def _vectors_key(groups: list[Group]) -> str:
    for group in groups:
        for param in group["params"]:
            if hasattr(param, "device_mesh"):
                return f"coldq_vectors_{param.device_mesh.get_local_rank()}"
    return "coldq_vectors"
