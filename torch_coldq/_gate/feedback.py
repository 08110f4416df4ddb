"""Which decisions get labels."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Coverage:
    """Whether the decisions that get labels are like all those served, in how many were a "no"."""

    served: int = 0
    served_no: int = 0
    first_no: tuple[float, ...] = ()  # the share of noes among the first 1, 2, 4, ... served
    count: int = 0  # of the decisions that have had a label
    labelled: float = 0.0  # the same by weight
    labelled_no: float = 0.0

    def serving(self, actions: np.ndarray) -> "Coverage":
        served, no = self.served + actions.size, self.served_no + int((actions == 0).sum())
        first_no = self.first_no + (no / served,) * (served.bit_length() - len(self.first_no))
        return replace(self, served=served, served_no=no, first_no=first_no)

    def labelling(self, actions: np.ndarray, weights: np.ndarray) -> "Coverage":
        return replace(
            self,
            count=self.count + int(np.count_nonzero(weights)),
            labelled=self.labelled + float(weights.sum()),
            labelled_no=self.labelled_no + float(weights[actions == 0].sum()),
        )

    def lacks_noes(self, evidence: int) -> bool:
        """Labels that are merely late are those of the first cases, so it compares those too."""
        if not self.served or self.count < 2:
            return False
        share = min(self.first_no[: self.count.bit_length()][-1], self.served_no / self.served)
        return self.count * share >= evidence and self.labelled_no < self.labelled * share / 4
