"""The model as it was, to measure drift and forgetting against."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from .._core.checks import check_count
from ..constraint import Constraint
from . import _limits as limits
from . import _writing as writing
from ._inputs import Tokens
from ._modes import unwrapped
from ._snapshot import Snapshot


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
        self._snapshot = Snapshot(self._model)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """The old model's output, in evaluation mode and without a graph."""

        def run(model: nn.Module) -> Any:
            output = model(*arguments, **options)
            # A parameter that is returned as it is must not be handed out.
            if any(isinstance(leaf, Tensor) and leaf.requires_grad for leaf in tree_leaves(output)):
                return tree_map_only(Tensor, Tensor.clone, output)
            return output

        return self._snapshot.run(run)

    def drift(self, batch: Tokens, *, bound: float, subset: int | None = None) -> Constraint:
        """KL(anchor ‖ model) is at most `bound`, in nats for each token or sample.

        It is for a Hugging Face model. Both run without dropout or other noise, as in use.

        Args:
            batch: As the model's trainer makes it, or a tensor of token ids. The tokens that the
                loss counts are those that count here.
            subset: Use only this many of the batch's texts, drawn at random, which is cheaper.
        """
        return limits.drift(self._model, self._snapshot.run, batch, bound, subset)

    def forgetting(self, batch: Tokens, *, bound: float, subset: int | None = None) -> Constraint:
        """The model's loss is at most `bound` above the anchor's. The arguments are `drift`'s."""
        return limits.forgetting(self._model, self._snapshot.run, batch, bound, subset)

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
        count = count if count is None else check_count("count", count)
        length = check_count("length", length)
        return self._snapshot.run(lambda model: writing.write(model, prompts, count, length))

    def state_dict(self) -> dict[str, Tensor]:
        """The copies, by the model's own names."""
        return dict(self._snapshot.copies)

    def load_state_dict(self, state_dict: Mapping[str, Tensor]) -> None:
        self._snapshot.load(state_dict)
