"""The state dict's format.

It is the base optimizer's own, with one more entry in the first parameter group:

    "coldq": ({"format_version", "algorithm", "settings", "ledger", "tracker", "vectors"},)

A group's entries are the one place that both `load_state_dict` and distributed checkpointing leave
uncast and undropped. The tuple makes the latter treat the entry as a whole, so a fresh optimizer
can receive constraints that it has never seen. Under FSDP2 the tracker's model-sized vectors differ
by rank, so each rank puts them under "coldq_shard_<rank>" instead.
"""

import copy
from collections.abc import Callable
from typing import Any

import torch

from ._ledger import Ledger
from ._observe.observer import Observer
from ._observe.ranks import Ranks
from ._observe.weights import Weights

FORMAT_VERSION = 1


def pack(
    state_dict: dict[str, Any],
    optimizer: torch.optim.Optimizer,
    settings: dict[str, Any],
    ledger: Ledger,
    observer: Observer,
) -> dict[str, Any]:
    groups = [_without(group, "domain") for group in state_dict["param_groups"]]
    tracker, vectors = observer.tracker.state_dict()
    if (weights := _sharded(optimizer)) is not None:
        groups[0][_shard_key(weights)], vectors = (vectors,), None
    state = {
        "format_version": FORMAT_VERSION,
        "algorithm": settings["algorithm"],
        "settings": _without(settings, "algorithm"),
        "ledger": ledger.state_dict(),
        "tracker": tracker,
        "vectors": vectors,
    }
    groups[0]["coldq"] = (state,)
    return state_dict | {"param_groups": groups}


def unpack(
    state_dict: dict[str, Any],
    load_base: Callable[[dict[str, Any]], None],
    optimizer: torch.optim.Optimizer,
    settings: dict[str, Any],
    ledger: Ledger,
    observer: Observer,
) -> None:
    first = state_dict["param_groups"][0]
    if not first.get("coldq"):
        raise ValueError(
            "this state dict holds no torch_coldq state. Load a plain optimizer's state into that "
            "optimizer, and then wrap it. With torch.distributed.checkpoint, leave "
            "flatten_optimizer_state_dict off"
        )
    state = copy.deepcopy(first["coldq"][0])
    if state["format_version"] != FORMAT_VERSION:
        raise ValueError(
            f"the state dict has format version {state['format_version']}, and this release reads "
            f"version {FORMAT_VERSION}. Upgrade torch_coldq"
        )
    if state["algorithm"] != settings["algorithm"]:
        raise ValueError(
            f"the state dict was saved by {state['algorithm']}, not by {settings['algorithm']}"
        )

    # The base checks its part before anything changes.
    domains = [group.get("domain") for group in optimizer.param_groups]
    groups = [_without(group, "coldq") for group in state_dict["param_groups"]]
    load_base(state_dict | {"param_groups": groups})
    for group, domain in zip(optimizer.param_groups, domains, strict=True):
        if domain is not None:
            group["domain"] = domain

    vectors = state["vectors"]
    if (weights := _sharded(optimizer)) is not None:
        vectors = copy.deepcopy(first.get(_shard_key(weights), (None,))[0])
        fits = vectors and vectors["layout"] == weights.layout and vectors["anchor"] is not None
        if state["tracker"]["tracks"] and Ranks(None, weights).any(not fits):
            vectors = None  # resharded: the next step differentiates every row again
    settings.update(state["settings"])
    ledger.load_state_dict(state["ledger"])
    observer.tracker.load_state_dict(state["tracker"], vectors)
    observer.pending = {}


def _without(entries: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if not key.startswith(prefix)}


def _sharded(optimizer: torch.optim.Optimizer) -> Weights | None:
    params = (param for group in optimizer.param_groups for param in group["params"])
    sharded = any(hasattr(param, "device_mesh") and param.requires_grad for param in params)
    return Weights(optimizer.param_groups) if sharded else None


def _shard_key(weights: Weights) -> str:
    return f"coldq_shard_{weights.mesh.get_local_rank()}"  # type: ignore[union-attr]
