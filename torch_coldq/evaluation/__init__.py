"""Checking a model against its limits on held-out data."""

from ._evaluate import evaluate
from ._evidence import ABSENT, BROKEN, MET, UNDECIDED
from ._findings import Evaluation, Finding

__all__ = ["ABSENT", "BROKEN", "MET", "UNDECIDED", "Evaluation", "Finding", "evaluate"]
