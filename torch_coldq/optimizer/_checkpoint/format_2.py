"""Reading checkpoints of format 2."""

from typing import Any

_RENAMED = {
    "echo": "bias",
    "alertness": "boost",
    "speed": "velocity",
    "heading": "mean_velocity",
    "price": "mean_price",
}


def upgrade(old: dict[str, Any]) -> dict[str, Any]:
    """The JSON of format 2 as that of format 3. What format 3 adds starts from its default."""
    pricing, state = old["pricing"], old["pricing"]["state"]
    inherited = {
        name: kept | {"estimates": list(map(_renamed, kept["estimates"]))}
        for name, kept in pricing["inherited"].items()
    }
    if state:
        rows = [
            _renamed(row) | {"estimate": _renamed(row["estimate"]), "order": {}}
            for row in state["rows"]
        ]
        state = state | {"rows": rows, "duals": [[*dual, dual[0]] for dual in state["duals"]]}
    return old | {
        "history": old["history"] | {"calibrations": {}, "ledgers": {}},
        "pricing": pricing | {"state": state, "inherited": inherited},
    }


def _renamed(fields: dict[str, Any]) -> dict[str, Any]:
    """Without the lag, which was worked out afresh in each step."""
    return {_RENAMED.get(key, key): value for key, value in fields.items() if key != "lag"}
