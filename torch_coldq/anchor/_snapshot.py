"""Copies of what can change in a model, and running the model with them."""

import signal
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._core.deepspeed import REFUSAL, refuse_deepspeed
from .._core.signals import holding
from .._predictions.batch import evaluating
from ._frozen import Frozen
from ._modes import other_weights
from ._twin import Entangled, twin

T = TypeVar("T")
_WRAPPERS = "_checkpoint_wrapped_module.", "_orig_mod."  # which a trainer may add to names later


class Snapshot:
    """Tensors are found by name each time, since trainers move, cast and shard them."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        reshard(model)
        params, buffers = self._named()
        if any(map(is_lazy, params.values())):
            raise ValueError("the model has lazy parameters: run it once before making an Anchor")
        refuse_deepspeed(params.values())
        if absent := [name for name, p in params.items() if p.is_meta and p.requires_grad]:
            raise ValueError(
                f'{absent[0]} requires grad, but is on the "meta" device, so cannot be copied. '
                "Freeze the weights that are offloaded, or make the Anchor once they are loaded"
            )
        changing = {name: param for name, param in params.items() if param.requires_grad} | buffers
        self.copies = {name: tensor.detach().clone() for name, tensor in changing.items()}
        self._note_frozen(params)

    def run(self, function: Callable[[Any], T]) -> T:
        """Call the function on the model as it was, in evaluation mode and without a graph."""
        reshard(self.model)
        params, buffers = self._named()
        self._follow(params, buffers)
        stand_ins = {id(buffer): self.copies[name] for name, buffer in buffers.items()}
        for name in params.keys() & self.copies.keys():
            stand_ins[id(params[name])] = nn.Parameter(
                self.copies[name], params[name].requires_grad
            )
        with other_weights(), suppress(Entangled):
            old = twin(self.model, stand_ins)
            old.eval()
            return function(old)
        with other_weights(), evaluating(self.model), self._in_place(params, buffers):
            return function(self.model)

    @contextmanager
    def _in_place(self, params: dict[str, Tensor], buffers: dict[str, Tensor]) -> Iterator[None]:
        """For a model that can have no twin. Signal handlers wait, since they may save it."""
        with holding(signal.valid_signals()), ExitStack() as undo:
            for name in params.keys() & self.copies.keys():
                _swap(params[name], self.copies[name])
                undo.callback(_swap, params[name], self.copies[name])
            undo.callback(reshard, self.model)
            stand_ins = {buffer: self.copies[name] for name, buffer in buffers.items()}
            for module in self.model.modules():
                if own := module._buffers:
                    undo.callback(own.update, dict(own))
                    own.update({key: stand_ins[b] for key, b in own.items() if b is not None})
            yield

    def load(self, copies: Mapping[str, Tensor]) -> None:
        reshard(self.model)
        params, buffers = self._named()
        tensors = params | buffers
        for name, copy in copies.items():
            if name not in tensors or (name in params and copy.shape != params[name].shape):
                raise ValueError(f"the anchor's state is of another model: {name} does not fit")
        if lacking := [n for n, p in params.items() if p.requires_grad and n not in copies]:
            raise ValueError(f"the anchor's state lacks {lacking[0]}, which this model trains")
        self.copies = {n: _like(c.detach().clone(), tensors[n]) for n, c in copies.items()}
        self._note_frozen(params)

    def _named(self) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        params, buffers = (
            {_plain(name): tensor for name, tensor in named}
            for named in (self.model.named_parameters(), self.model.named_buffers())
        )
        if any(hasattr(param, "ds_id") for param in params.values()):  # sharded by ZeRO
            raise ValueError(REFUSAL)
        return params, buffers

    def _note_frozen(self, params: dict[str, Tensor]) -> None:
        self._frozen = Frozen({n: p for n, p in params.items() if n not in self.copies})

    def _follow(self, params: dict[str, Tensor], buffers: dict[str, Tensor]) -> None:
        """Keep up with what has been done to the model, or raise if its start is lost."""
        if odd := params.keys() ^ (self._frozen.names() | (self.copies.keys() - buffers.keys())):
            raise RuntimeError(
                f"the model's parameters are not those that it was anchored with: see {min(odd)}. "
                "Make the Anchor after adding adapters or layers"
            )
        if name := self._frozen.changed(params):
            raise RuntimeError(
                f"{name} was frozen when the Anchor was made, and has changed since, so the old "
                "model is lost. Make the Anchor after loading weights and replacing layers, and "
                "while all that will be trained requires grad"
            )
        for name, tensor in (params | buffers).items():
            if name in self.copies:
                self.copies[name] = _like(self.copies[name], tensor)
            elif name in buffers or (tensor.requires_grad and not tensor.is_meta):  # new, or thawed
                self._frozen.forget(name)
                self.copies[name] = tensor.detach().clone()


def whole(tensor: Any) -> Tensor:
    """Every rank must call it, if the tensor is sharded."""
    return tensor.full_tensor() if hasattr(tensor, "device_mesh") else tensor


def _plain(name: str) -> str:
    for wrapper in _WRAPPERS:
        name = name.replace(wrapper, "")
    return name


def _like(copy: Tensor, live: Any) -> Tensor:
    if hasattr(live, "device_mesh") and not hasattr(copy, "device_mesh"):
        from torch.distributed.tensor import distribute_tensor

        copy = distribute_tensor(copy.to(live.device), live.device_mesh, live.placements)
    return copy.to(live.device, live.dtype)


def _swap(param: Any, copy: Any) -> None:
    if hasattr(param, "device_mesh"):  # FSDP2 gathers from the shard's own storage
        mine, theirs = param._local_tensor.data, copy._local_tensor
        kept = mine.clone()
        mine.copy_(theirs)
        theirs.copy_(kept)
    else:
        param.data, copy.data = copy.data, param.data


def reshard(model: nn.Module) -> None:
    """FSDP2 keeps some weights gathered after a forward pass. It gathers them again as needed."""
    for module in model.modules():
        if hasattr(type(module), "reshard"):
            type(module).reshard(module)  # type: ignore[attr-defined]
