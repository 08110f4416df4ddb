"""`Anchor`, which keeps copies of what can change in a model, and runs the model with them."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._core.checks import check_count
from .._core.deepspeed import refuse_deepspeed, refuse_zero_shards
from .._torch.modes import reshard, unwrapped
from .._torch.private import map_tensors, tree_leaves
from .._torch.twin import run_with_copies
from ..constraint import Constraint
from ._batches import Tokens
from ._fingerprints import FrozenWeights
from ._generation import generate_texts
from ._limits import drift_limit, forgetting_limit

T = TypeVar("T")


class Anchor:
    """The model as it is now. It acts as a deep copy, but copies only what can change.

    That is the trainable weights and the buffers. Under FSDP2 each rank copies its own shards, and
    every rank must make each call. Each call also reads the frozen weights, and raises if they have
    changed by more than rounding.

    Example:
        >>> model, x = torch.nn.Linear(3, 2), torch.randn(8, 3)
        >>> anchor, before = Anchor(model), model(x)
        >>> _ = torch.nn.init.zeros_(model.weight)
        >>> torch.equal(anchor(x), before)
        True
        >>> drift = budgets.kl_divergence(model(x), anchor(x), bound=0.05)
    """

    def __init__(self, model: nn.Module) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"Anchor takes a torch.nn.Module, got {type(model).__name__}")
        self._model = unwrapped(model)
        params, buffers = self._named_tensors()
        if any(map(is_lazy, params.values())):
            raise ValueError("the model has lazy parameters: run it once before making an Anchor")
        refuse_deepspeed(params.values())
        trainable = {name: param for name, param in params.items() if param.requires_grad}
        for name, param in trainable.items():
            if param.is_meta:
                raise ValueError(
                    f'{name} requires grad, but is on the "meta" device, so cannot be copied. '
                    "Freeze the weights that are offloaded, or make the Anchor once they are loaded"
                )
        self._copies = {name: t.detach().clone() for name, t in (trainable | buffers).items()}
        self._watch_frozen(params)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """The old model's output, in evaluation mode and without a graph."""

        def forward(model: nn.Module) -> Any:
            output = model(*arguments, **options)
            # A model may return a parameter itself, and the caller must not get the anchor's copy.
            if any(isinstance(leaf, Tensor) and leaf.requires_grad for leaf in tree_leaves(output)):
                return map_tensors(Tensor.clone, output)
            return output

        return self._run(forward)

    def drift(self, batch: Tokens, *, bound: float, subset: int | None = None) -> Constraint:
        """KL(anchor ‖ model) is at most `bound`, in nats for each token or sample.

        It is for a Hugging Face model. Both run without dropout or other noise, as in use.

        Args:
            batch: As the model's trainer makes it, or a tensor of token ids. The tokens that the
                loss counts are those that count here.
            subset: Use only this many of the batch's texts, drawn at random, which is cheaper.
        """
        return drift_limit(self._model, self._run, batch, bound, subset)

    def forgetting(self, batch: Tokens, *, bound: float, subset: int | None = None) -> Constraint:
        """The model's loss is at most `bound` above the anchor's. The arguments are `drift`'s."""
        return forgetting_limit(self._model, self._run, batch, bound, subset)

    def generate(
        self, prompts: Tokens | None = None, *, count: int | None = None, length: int = 64
    ) -> dict[str, Tensor]:
        """Text sampled from the old model, as a batch for `drift`. Only what it wrote counts.

        Args:
            prompts: Token ids, or a dict with an attention mask too. Without them, each text
                starts from nothing.
            count: How many texts. By default, one for each prompt.
            length: The most tokens to write in each.
        """
        if count is not None:
            count = check_count("count", count)
        length = check_count("length", length)
        return self._run(lambda model: generate_texts(model, prompts, count, length))

    def state_dict(self) -> dict[str, Tensor]:
        """The copies of the trainable weights and the buffers, by the model's own names."""
        return dict(self._copies)

    def load_state_dict(self, state_dict: Mapping[str, Tensor]) -> None:
        """Take these copies. The model's other weights are taken to be the old ones."""
        params, buffers = self._named_tensors()
        tensors = params | buffers
        for name, copy in state_dict.items():
            if name not in tensors or (name in params and copy.shape != params[name].shape):
                raise ValueError(f"the anchor's state is of another model: {name} does not fit")
        for name, param in params.items():
            if param.requires_grad and name not in state_dict:
                raise ValueError(f"the anchor's state lacks {name}, which this model trains")
        self._copies = {
            name: _placed_like(copy.detach().clone(), tensors[name])
            for name, copy in state_dict.items()
        }
        self._watch_frozen(params)

    def _run(self, function: Callable[[Any], T]) -> T:
        """Call the function on the model as it was, in evaluation mode and without a graph."""
        params, buffers = self._named_tensors()
        self._check_recoverable(params, buffers)
        # Since the last call, the model may have been moved, cast, sharded or partly unfrozen.
        for name, tensor in (params | buffers).items():
            if name in self._copies:
                self._copies[name] = _placed_like(self._copies[name], tensor)
            elif name in buffers or (tensor.requires_grad and not tensor.is_meta):
                self._frozen.forget(name)
                self._copies[name] = tensor.detach().clone()
        return run_with_copies(
            function,
            self._model,
            params={p: self._copies[name] for name, p in params.items() if name in self._copies},
            buffers={buffer: self._copies[name] for name, buffer in buffers.items()},
        )

    def _named_tensors(self) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """The parameters and the buffers. They are looked up anew, since trainers replace them."""
        reshard(self._model)
        params = {_plain_name(name): param for name, param in self._model.named_parameters()}
        buffers = {_plain_name(name): buffer for name, buffer in self._model.named_buffers()}
        refuse_zero_shards(params.values())
        return params, buffers

    def _watch_frozen(self, params: dict[str, Tensor]) -> None:
        self._frozen = FrozenWeights({n: p for n, p in params.items() if n not in self._copies})

    def _check_recoverable(self, params: dict[str, Tensor], buffers: dict[str, Tensor]) -> None:
        """Raise unless the copies and the frozen weights still make up the old model."""
        anchored = self._frozen.names() | (self._copies.keys() - buffers.keys())
        unmatched = params.keys() ^ anchored
        if unmatched:
            raise RuntimeError(
                "the model's parameters are not those that it was anchored with: see "
                f"{min(unmatched)}. Make the Anchor after adding adapters or layers"
            )
        changed = self._frozen.find_changed(params)
        if changed:
            raise RuntimeError(
                f"{changed} was frozen when the Anchor was made, and has changed since, so the old "
                "model is lost. Make the Anchor after loading weights and replacing layers, and "
                "while all that will be trained requires grad"
            )


def _plain_name(name: str) -> str:
    """A tensor's name without what activation checkpointing and `torch.compile` add to it."""
    return name.replace("_checkpoint_wrapped_module.", "").replace("_orig_mod.", "")


def _placed_like(copy: Tensor, tensor: Any) -> Tensor:
    """The copy, with the tensor's device, dtype and sharding. Every rank must call it."""
    if hasattr(tensor, "device_mesh") and not hasattr(copy, "device_mesh"):
        from torch.distributed.tensor import distribute_tensor

        copy = distribute_tensor(copy.to(tensor.device), tensor.device_mesh, tensor.placements)
    return copy.to(tensor.device, tensor.dtype)
