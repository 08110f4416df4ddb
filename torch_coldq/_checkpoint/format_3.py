"""Reading checkpoints of format 3."""

import math
from typing import Any

import torch

from .._arrays import LARGEST


def upgrade(old: dict[str, Any]) -> dict[str, Any]:
    """The JSON of format 3 as that of format 4. What format 4 adds starts from its default."""
    history, pricing = old["history"], old["pricing"]
    for record in history["records"].values():
        record["status"]["price"] = [math.nan] * len(record["status"]["value"])
        record["alarms"].setdefault("step", history["rounds"])
    for ledger in history["ledgers"].values():
        ledger["multipliers"] = torch.zeros_like(ledger["queues"])
        del ledger["square"]
    for row in pricing["state"]["rows"] if pricing["state"] else ():
        row["estimate"] |= {"least": -LARGEST, "most": LARGEST}  # its figures were not kept
    return old
