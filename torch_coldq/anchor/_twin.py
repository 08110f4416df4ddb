"""A second tree of modules that has other weights, and shares all else with the model.

`torch.func.functional_call` would put those weights in the model itself, where a signal handler or
another thread could save them.
"""

import gc
import weakref
from collections import OrderedDict
from collections.abc import Callable, Mapping
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor, nn

_TABLES = "_modules", "_parameters", "_buffers"
_HOOKS = "_forward_pre_hooks", "_forward_hooks"
_LONGEST = 1000  # A longer list or dict is taken for data, and is shared without a look inside.


class Entangled(Exception):
    """Some of the model's code is tied to the model itself, so a twin would use its weights."""


def twin(model: nn.Module, stand_ins: Mapping[int, Tensor]) -> nn.Module:
    """`stand_ins` has the tensors to use in place of the model's own, by the ids of those."""
    modules = list(model.modules())
    if any(isinstance(m, torch.jit.ScriptModule) or hasattr(type(m), "reshard") for m in modules):
        raise Entangled  # TorchScript and FSDP2 keep their own references to the weights.
    twins: dict[int, Any] = {id(module): object.__new__(type(module)) for module in modules}
    twins |= stand_ins
    for module in modules:
        own = vars(twins[id(module)])
        for name, value in vars(module).items():
            if name in _TABLES:
                own[name] = {key: twins.get(id(item), item) for key, item in value.items()}
            elif name in _HOOKS:
                own[name] = OrderedDict((key, _hook(hook, twins)) for key, hook in value.items())
            elif name != "_compiled_call_impl":  # Without this, a compiled module runs as written.
                own[name] = _rebound(value, twins)
    return twins[id(model)]


def _rebound(value: Any, twins: dict[int, Any]) -> Any:
    """The value, with each module or tensor of the model replaced by its twin."""
    kind = type(value)
    if id(value) in twins:
        return twins[id(value)]
    if kind in (list, tuple) and len(value) < _LONGEST:
        return kind(_rebound(item, twins) for item in value)
    if kind in (dict, OrderedDict) and len(value) < _LONGEST:
        return kind((key, _rebound(item, twins)) for key, item in value.items())
    if kind is MethodType:
        return MethodType(_rebound(value.__func__, twins), _rebound(value.__self__, twins))
    if kind is partial:
        function, arguments, options = _rebound((value.func, value.args, value.keywords), twins)
        return partial(function, *arguments, **options)
    if kind is weakref.ref and id(value()) in twins:
        return weakref.ref(twins[id(value())])
    if _refers(value, twins) and not kind.__module__.startswith("torch_coldq"):  # as an Anchor does
        raise Entangled
    return value


def _refers(value: Any, twins: dict[int, Any], depth: int = 6) -> bool:
    """Whether a function or an object holds a part of the model, or wraps a function that does."""
    if isinstance(value, FunctionType):
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        held = [*gc.get_referents(*value.__closure__ or ()), *(value.__defaults__ or ())]
        if any(id(item) in twins for item in named):
            return True
    elif isinstance(value, MethodType):
        held = [value.__self__, value.__func__]
    elif isinstance(value, partial):
        held = [value.func, *value.args, *value.keywords.values()]
    else:
        held = [] if isinstance(value, type) else list(getattr(value, "__dict__", {}).values())
    return any(
        id(item) in twins or (depth and callable(item) and _refers(item, twins, depth - 1))
        for item in held
    )


def _hook(hook: Callable[..., Any], twins: dict[int, Any]) -> Callable[..., Any]:
    """A hook that is tied to the model may watch the twin's pass, but not take part in it."""

    def watch(*arguments: Any) -> None:
        if hook(*arguments) is not None:
            raise Entangled

    try:
        return _rebound(hook, twins)
    except Entangled:
        return watch
