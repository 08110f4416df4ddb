"""The state dict's format: the base optimizer's own, with three more keys in its first group.

    "coldq_format_version"  an integer
    "coldq"                 JSON of the algorithm's name, its settings, the history and the pricing
    "coldq_tensors"         a tuple of the large tensors, which the JSON refers to by index

A parameter group is the only place whose contents neither `load_state_dict` nor distributed
checkpointing casts or drops. Distributed checkpointing also loads a string or a tuple as a whole,
so a fresh optimizer can receive constraints that it has never seen. NumPy arrays are inside the
JSON, as base64 of little-endian float64.
"""

import base64
import json
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn.parameter import is_lazy

from .migrations import upgrade

FORMAT_VERSION = 5
# In torch's optimizers, the state under these keys has the shape of its parameter.
_SHAPED_LIKE_WEIGHTS = "exp_avg", "momentum_buffer", "square_avg", "sum"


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


def unpack(state_dict: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The two arguments of `pack`, from a state dict of any released format."""
    first = state_dict["param_groups"][0]
    if "coldq" not in first:
        raise ValueError(
            "this state dict holds no torch_coldq state. Load a plain optimizer's state into that "
            "optimizer, and then wrap it. With torch.distributed.checkpoint, leave "
            "flatten_optimizer_state_dict off"
        )
    version = first["coldq_format_version"]
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"the state dict has format version {version}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade torch_coldq"
        )

    def decode(entry: dict[str, Any]) -> Any:
        text, index = entry.get("coldq_array"), entry.get("coldq_tensor")
        if isinstance(text, str):
            numbers = np.frombuffer(base64.b64decode(text), "<f8")
            return numbers.astype(float).reshape(entry["shape"])
        if not isinstance(index, int):
            return entry
        if index >= len(first.get("coldq_tensors", ())):
            raise ValueError("the state dict has lost tensors: load it on every rank")
        return first["coldq_tensors"][index].clone()

    own = json.loads(first["coldq"], object_hook=decode)
    groups = [
        {key: value for key, value in group.items() if not key.startswith("coldq")}
        for group in state_dict["param_groups"]
    ]
    return state_dict | {"param_groups": groups}, upgrade(own, version)


def check_shapes(state_dict: dict[str, Any], groups: list[dict[str, Any]]) -> None:
    """Raise if the state is for weights of other shapes. Torch would fail only in the next step."""
    for saved, group in zip(state_dict["param_groups"], groups, strict=False):
        for key, param in zip(saved["params"], group["params"], strict=False):
            state = state_dict["state"].get(key, {})
            for value in map(state.get, _SHAPED_LIKE_WEIGHTS):
                if isinstance(value, Tensor) and not is_lazy(param) and value.shape != param.shape:
                    raise ValueError(
                        f"the state dict is of another model: it has a weight of size "
                        f"{tuple(value.shape)} where this one has {tuple(param.shape)}"
                    )
