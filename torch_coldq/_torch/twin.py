"""Running a model with other weights, without putting them in the model if that can be avoided.

`torch.func.functional_call` would put them in the model itself, where a signal handler or another
thread could save them. So they go in a twin: a second tree of modules that shares all else with the
model. Only a model whose code is tied to its own modules has its weights swapped.
"""

import gc
import signal
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from types import FunctionType, MethodType
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .._core.signals import holding
from .modes import evaluating, reference_pass, reshard
from .private import private, require_private
from .weights import local

T = TypeVar("T")
_Copies = dict[Tensor, Tensor]  # It maps a tensor of the model to the one to use in its place.
_TABLES = "_modules", "_parameters", "_buffers"
_HOOKS = "_forward_pre_hooks", "_forward_hooks"
_MAX_SEARCHED = 1000  # A longer list or dict is taken for data, and is shared without a search.


class _TiedToModel(Exception):
    """Some of the model's code refers to the model itself, so a twin would use its weights."""


def run_with_copies(
    function: Callable[[Any], T], model: nn.Module, *, params: _Copies, buffers: _Copies
) -> T:
    """Call the function on the model with these copies, in evaluation mode and without a graph."""
    with reference_pass(), suppress(_TiedToModel):
        twin = _make_twin(model, params, buffers)
        twin.eval()
        return function(twin)
    with reference_pass(), evaluating(model), _swapped_in(model, params, buffers):
        return function(model)


def _make_twin(model: nn.Module, params: _Copies, buffers: _Copies) -> nn.Module:
    modules = list(model.modules())
    if any(isinstance(m, torch.jit.ScriptModule) or hasattr(type(m), "reshard") for m in modules):
        raise _TiedToModel  # TorchScript and FSDP2 keep their own references to the weights.
    require_private(model, _TABLES + _HOOKS)
    # This maps the id of each module and copied tensor to its counterpart in the twin.
    twins: dict[int, Any] = {id(module): object.__new__(type(module)) for module in modules}
    twins |= {id(buffer): copy for buffer, copy in buffers.items()}
    twins |= {id(param): nn.Parameter(copy, param.requires_grad) for param, copy in params.items()}
    for module in modules:
        attributes = vars(twins[id(module)])
        for name, value in vars(module).items():
            if name in _TABLES:
                attributes[name] = {key: twins.get(id(item), item) for key, item in value.items()}
            elif name in _HOOKS:
                hooks = ((key, _rebound_hook(hook, twins)) for key, hook in value.items())
                attributes[name] = OrderedDict(hooks)
            elif name != "_compiled_call_impl":  # The twin of a compiled module runs eagerly.
                attributes[name] = _rebound(value, twins)
    return twins[id(model)]


def _rebound(value: Any, twins: dict[int, Any]) -> Any:
    """The value, with each module or tensor of the model replaced by its twin."""
    kind = type(value)
    if id(value) in twins:
        return twins[id(value)]
    if kind in (list, tuple) and len(value) < _MAX_SEARCHED:
        return kind(_rebound(item, twins) for item in value)
    if kind in (dict, OrderedDict) and len(value) < _MAX_SEARCHED:
        return kind((key, _rebound(item, twins)) for key, item in value.items())
    if kind is MethodType:
        return MethodType(_rebound(value.__func__, twins), _rebound(value.__self__, twins))
    if kind is partial:
        function, arguments, options = _rebound((value.func, value.args, value.keywords), twins)
        return partial(function, *arguments, **options)
    if kind is weakref.ref and id(value()) in twins:
        return weakref.ref(twins[id(value())])
    # A model may hold its own Anchor, which refers to it but takes no part in its forward pass.
    if _refers_to_model(value, twins) and not kind.__module__.startswith("torch_coldq"):
        raise _TiedToModel
    return value


def _refers_to_model(value: Any, twins: dict[int, Any], depth: int = 6) -> bool:
    """Whether a function or an object holds a part of the model, or wraps a function that does."""
    if isinstance(value, FunctionType):
        used_globals = [value.__globals__.get(name) for name in value.__code__.co_names]
        held = [*gc.get_referents(*value.__closure__ or ()), *(value.__defaults__ or ())]
        if any(id(item) in twins for item in used_globals):
            return True
    elif isinstance(value, MethodType):
        held = [value.__self__, value.__func__]
    elif isinstance(value, partial):
        held = [value.func, *value.args, *value.keywords.values()]
    else:
        held = [] if isinstance(value, type) else list(getattr(value, "__dict__", {}).values())
    return any(
        id(item) in twins or (depth and callable(item) and _refers_to_model(item, twins, depth - 1))
        for item in held
    )


def _rebound_hook(hook: Callable[..., Any], twins: dict[int, Any]) -> Callable[..., Any]:
    """A hook that is tied to the model may watch the twin's pass, but not change its values."""

    def watch(*arguments: Any) -> None:
        if hook(*arguments) is not None:
            raise _TiedToModel

    try:
        return _rebound(hook, twins)
    except _TiedToModel:
        return watch


@contextmanager
def _swapped_in(model: nn.Module, params: _Copies, buffers: _Copies) -> Iterator[None]:
    """The model itself has the copies in the block. Signal handlers wait, as they may save it."""
    with holding(signal.valid_signals()), ExitStack() as undo:
        for param, copy in params.items():
            _swap(param, copy)
            undo.callback(_swap, param, copy)
        undo.callback(reshard, model)
        for module in model.modules():
            table = private(module, "_buffers")
            if table:
                undo.callback(table.update, dict(table))
                table.update({key: buffers[old] for key, old in table.items() if old is not None})
        yield


def _swap(param: Any, copy: Any) -> None:
    if hasattr(param, "device_mesh"):
        # FSDP2 gathers from the shard's own storage, so the numbers themselves have to move.
        shard, other = local(param).data, local(copy)
        kept = shard.clone()
        shard.copy_(other)
        other.copy_(kept)
    else:
        param.data, copy.data = copy.data, param.data
