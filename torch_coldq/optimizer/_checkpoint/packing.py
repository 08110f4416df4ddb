"""The state dict's format: the base optimizer's own, with more entries in its first group.

    "coldq_format_version"  an integer
    "coldq"                 JSON of the algorithm's name, its settings, the history and the pricing
    "coldq_tensors"         a tuple of the model-sized tensors, which the JSON refers to by index

A group's entries are the one place that both `load_state_dict` and distributed checkpointing leave
uncast and undropped. The latter loads a string or a tuple whole, so a fresh optimizer can receive
constraints that it has never seen. Arrays are in the JSON, as base64 of little-endian float64.
"""

import base64
import json
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn.parameter import is_lazy

from . import format_1, format_2, format_3, format_4

FORMAT_VERSION = 5
_UPGRADES = [module.upgrade for module in (format_1, format_2, format_3, format_4)]
_LIKE_WEIGHTS = "exp_avg", "momentum_buffer", "square_avg", "sum"


def pack(state_dict: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """torch's state dict, with this library's own state added."""
    tensors: list[Tensor] = []

    def encode(value: Tensor | np.ndarray) -> dict[str, Any]:
        if isinstance(value, Tensor):
            tensors.append(value)
            return {"coldq_tensor": len(tensors) - 1}
        text = base64.b64encode(value.astype("<f8").tobytes()).decode()
        return {"coldq_array": text, "shape": value.shape}

    groups = [{k: v for k, v in g.items() if k != "domain"} for g in state_dict["param_groups"]]
    groups[0] |= {
        "coldq_format_version": FORMAT_VERSION,
        "coldq": json.dumps(own, default=encode),
        "coldq_tensors": tuple(tensors),
    }
    return state_dict | {"param_groups": groups}


def check_shapes(state_dict: dict[str, Any], groups: list[dict[str, Any]]) -> None:
    """Raise if one of torch's optimizers saved it for other weights. Torch would fail in a step."""
    for saved, group in zip(state_dict["param_groups"], groups, strict=False):
        for key, param in zip(saved["params"], group["params"], strict=False):
            for name, value in state_dict["state"].get(key, {}).items():
                if name in _LIKE_WEIGHTS and isinstance(value, Tensor) and not is_lazy(param):
                    if value.shape != param.shape:
                        raise ValueError(
                            f"the state dict is of another model: it has a weight of size "
                            f"{tuple(value.shape)} where this one has {tuple(param.shape)}"
                        )


def unpack(state_dict: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The two arguments of `pack`, from a state dict of any released format."""
    first = state_dict["param_groups"][0]
    if "coldq" not in first:
        raise ValueError(
            "this state dict holds no torch_coldq state. Load a plain optimizer's state into that "
            "optimizer, and then wrap it. With torch.distributed.checkpoint, leave "
            "flatten_optimizer_state_dict off"
        )
    if (version := first["coldq_format_version"]) not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"the state dict has format version {version}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade torch_coldq"
        )

    def decode(entry: dict[str, Any]) -> Any:
        if isinstance(text := entry.get("coldq_array"), str):
            return (
                np.frombuffer(base64.b64decode(text), "<f8").astype(float).reshape(entry["shape"])
            )
        if not isinstance(index := entry.get("coldq_tensor"), int):
            return entry
        if index >= len(first.get("coldq_tensors", ())):
            raise ValueError("the state dict has lost tensors: load it on every rank")
        return first["coldq_tensors"][index].clone()

    own = json.loads(first["coldq"], object_hook=decode)
    groups = [
        {key: value for key, value in group.items() if not key.startswith("coldq")}
        for group in state_dict["param_groups"]
    ]
    for upgrade in _UPGRADES[version - 1 :]:
        own = upgrade(own)
    return state_dict | {"param_groups": groups}, own
