"""Guards on other libraries' private names, so that a release which drops one gives a clear error.

Each name is checked where it is used, so its loss breaks only the feature that needs it.
"""

from collections.abc import Callable, Iterable
from operator import attrgetter
from types import CodeType
from typing import Any

import torch

_NEEDS = f"This is torch {torch.__version__}: install one from 2.6 to 2.14, or a newer torch_coldq"


def private(holder: Any, name: str, needs: str | None = None) -> Any:
    """A private attribute, whose name may have dots in it.

    For a library other than torch, `needs` says which of its versions have the attribute.
    """
    try:
        return attrgetter(name)(holder)
    except AttributeError:
        raise _missing(name, needs) from None


def require_private(holder: Any, names: Iterable[str], needs: str | None = None) -> None:
    for name in names:
        private(holder, name, needs)


def require_use(code: CodeType, *names: str) -> None:
    """Raise unless this code of torch's still uses attributes with these names.

    This guards an attribute that is often absent anyway, and whose loss would thus go unnoticed.
    """
    for name in names:
        if name not in code.co_names:
            raise _missing(name)


def tree_leaves(tree: Any) -> list[Any]:
    """The items in any nest of lists, tuples, dicts and types that are registered with torch."""
    return private(torch, "utils._pytree.tree_leaves")(tree)


def map_tensors(function: Callable[[torch.Tensor], Any], tree: Any) -> Any:
    """A copy of such a nest, with the function applied to each tensor in it."""
    return private(torch, "utils._pytree.tree_map_only")(torch.Tensor, function, tree)


def version(tensor: torch.Tensor) -> int:
    """A counter that rises whenever the tensor is changed in place."""
    return private(tensor, "_version")


def stored_rows(sparse: torch.Tensor) -> int:
    """The number of rows that a sparse gradient stores, with any repeats."""
    return private(sparse, "_nnz")()


def softmax_dim(node: Any) -> int:
    """The dimension of a softmax in the graph. Torch saves a negative one as an unsigned number."""
    dim = private(node, "_saved_dim")
    return dim - 2**64 if dim >= 2**63 else dim


def is_from_fsdp1(param: torch.Tensor) -> bool:
    """The first version of FSDP marks its parameters in one of two ways."""
    return hasattr(param, "_is_flat_param") or hasattr(param, "_fsdp_flattened")


def _missing(name: str, needs: str | None = None) -> ImportError:
    subject = name if needs else f"torch's {name}"
    return ImportError(f"{subject} is missing, and the limits rely on it. {needs or _NEEDS}")
