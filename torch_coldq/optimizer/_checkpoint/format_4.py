"""Reading checkpoints of format 4, and of earlier ones once they have been brought up to it.

Format 5 adds easing. A run that was saved without it goes on toward its limits at once.
"""

from typing import Any


def upgrade(old: dict[str, Any]) -> dict[str, Any]:
    """The JSON of format 4 as that of format 5."""
    tracks = {name: _track(track) for name, track in old["history"]["tracks"].items()}
    return old | {"history": old["history"] | {"tracks": tracks}}


def _track(old: dict[str, Any]) -> dict[str, Any]:
    sampled = old["sampled"]
    if sampled:
        duals = [dual | {"easing": None} for dual in sampled["duals"]]
        sampled = sampled | {"duals": duals, "figures": None, "steady": 0}
    return old | {"sampled": sampled, "priced": False}
