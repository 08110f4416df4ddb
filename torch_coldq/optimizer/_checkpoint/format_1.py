"""Reading checkpoints of format 1.

They hold model-sized running means of the sampled rows, which pricing has no use for: it sketches
the rows afresh from the next batches. Everything else carries over.
"""

import math
from typing import Any

_TABLE = ("value", "lower", "upper", "violation", "total_violation", "queue", "multiplier", "known")


def upgrade(old: dict[str, Any]) -> dict[str, Any]:
    """The JSON of format 1 as that of format 2."""
    tracker, records = old["tracker"], {}
    for name, record in old["ledger"]["records"].items():
        status = dict(zip(_TABLE, record["table"], strict=True))
        pairs = zip(status["value"], status.pop("known"), strict=True)
        status["value"] = [value if known else math.nan for value, known in pairs]
        status["error"] = [math.nan if name in tracker["tracks"] else 0.0] * len(status["value"])
        alarms = {"given": ["stuck"] * record["warned"]}
        records[name] = {
            "status": status,
            "shape": record["shape"],
            "names": None,
            "alarms": alarms,
        }

    inherited = {}
    for name, rows in tracker["tracks"].items():
        estimates = [row["estimate"] for row in rows]
        inherited[name] = {"estimates": estimates, "queues": records[name]["status"]["queue"]}
    settings = {"margin": tracker["margin"], "reuse": tracker["reuse"]}
    return {
        "algorithm": old["algorithm"],
        "settings": old["settings"],
        "history": old["ledger"] | {"records": records},
        "pricing": {"settings": settings, "scaling": {}, "state": None, "inherited": inherited},
    }
