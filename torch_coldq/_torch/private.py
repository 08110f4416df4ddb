"""Guards on torch's private names, so that a release which drops one gives a clear error.

Each name is checked where it is used, so its loss breaks only the feature that needs it.
"""

from operator import attrgetter
from types import CodeType
from typing import Any

import torch


def private(holder: Any, name: str) -> Any:
    """A private attribute of one of torch's modules or objects. The name may have dots in it."""
    try:
        return attrgetter(name)(holder)
    except AttributeError:
        raise _missing(name) from None


def require_use(code: CodeType, *names: str) -> None:
    """Raise unless this code of torch's still uses attributes with these names.

    This guards an attribute that is often absent anyway, and whose loss would thus go unnoticed.
    """
    for name in names:
        if name not in code.co_names:
            raise _missing(name)


def _missing(name: str) -> ImportError:
    return ImportError(
        f"torch's {name} is missing, and the limits rely on it. This is torch {torch.__version__}: "
        "install a version from 2.6 to 2.13, or a newer torch_coldq"
    )
