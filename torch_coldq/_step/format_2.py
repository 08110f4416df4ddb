"""Reading checkpoints of format 2."""

from typing import Any


def upgrade(old: dict[str, Any]) -> dict[str, Any]:
    """The JSON of format 2 as that of format 3."""
    return old | {"history": old["history"] | {"calibrations": {}}}
