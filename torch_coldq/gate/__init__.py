"""Limits on the decisions that are served, case by case or batch by batch."""

from ._gate import Gate
from ._report import GateReport, Served

__all__ = ["Gate", "GateReport", "Served"]
