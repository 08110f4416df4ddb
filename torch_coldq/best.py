"""Keeping the best checkpoint that meets its limits."""

import copy
import math
from typing import Any

from torch import Tensor

from ._core.checks import check_number
from .constraint import Constraints
from .evaluation import MET, Evaluation
from .evaluation._evaluate import Tally

__all__ = ["BestFeasible"]


class BestFeasible:
    """Holds, in memory, the state with the lowest validation loss among those within their limits.

    Args:
        holders: The model, and anything else with `state_dict` and `load_state_dict`.
        tolerance: How far beyond a limit still counts as within it.
        require_met: Count a state only if its verdict is "met", so that sampling error cannot
            explain its being within the limits.

    Attributes:
        loss: The kept state's loss, and infinity until there is one.

    Example:
        >>> model = torch.nn.Linear(3, 1)
        >>> best = BestFeasible(model)
        >>> best.update(0.4, Constraint(torch.tensor(0.02), upper=0.03))
        True
        >>> best.update(0.3, Constraint(torch.tensor(0.05), upper=0.03))
        False
        >>> best.restore()
    """

    def __init__(self, *holders: Any, tolerance: float = 0.0, require_met: bool = False) -> None:
        if not holders or not all(hasattr(holder, "load_state_dict") for holder in holders):
            raise TypeError("BestFeasible takes a model, and anything else with a state dict")
        self.loss = math.inf
        self._holders = holders
        self._tolerance = check_number("tolerance", tolerance, zero=True)
        self._require_met = require_met
        self._states: list[Any] = []

    def update(self, loss: float | Tensor, constraints: Constraints | Evaluation) -> bool:
        """Keep the current state if it is the best so far, and return whether it was.

        `constraints` is what `evaluate` returned, or constraints computed on the whole validation
        set, which need no graph.
        """
        loss = float(loss.detach() if isinstance(loss, Tensor) else loss)
        if not isinstance(constraints, Evaluation):
            tally = Tally()
            tally.add(None, constraints)
            constraints = tally.result()
        for name, finding in constraints.items():
            if finding.value.isnan().any() and math.isinf(finding._violation):
                raise ValueError(f"constraint {name!r} has an entry with no validation samples")
        if not (constraints.violation <= self._tolerance and loss < self.loss):
            return False
        if self._require_met and constraints.verdict != MET:
            return False
        self._states = [copy.deepcopy(holder.state_dict()) for holder in self._holders]
        self.loss = loss
        return True

    def restore(self) -> None:
        """Load the kept state."""
        if not self._states:
            raise RuntimeError("no state has met its limits yet, so there is none to restore")
        for holder, state in zip(self._holders, self._states, strict=True):
            # An optimizer keeps the tensors that it is given, and would train on the kept ones.
            holder.load_state_dict(copy.deepcopy(state))
