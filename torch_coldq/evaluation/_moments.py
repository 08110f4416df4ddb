"""What the samples behind a ready-made constraint's means show of those means' errors."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import special

from .._core.arrays import divide, to_host, widest
from ..constraint import _Samples


class Moments(NamedTuple):
    """For each row. s is a sample's part of the total weight, and d its outcome less the mean."""

    squares: np.ndarray  # Σ s², which is one over Kish's effective number of samples
    tilt: np.ndarray  # Σ s² d
    variance: np.ndarray  # Σ s² d², the mean's
    least: np.ndarray  # of the outcomes
    most: np.ndarray
    ceiling: np.ndarray  # the most that they could have been, as far as that is known

    @staticmethod
    def of(samples: _Samples) -> "Moments":
        """Of one batch."""
        among, dtype = samples.among, widest(samples.among.device)
        outcomes = samples.outcomes.to(dtype).where(among, 0)
        if not outcomes.shape[-1]:
            outcomes, among = outcomes.sum(-1, keepdim=True), among.any(-1, keepdim=True)
            samples = samples._replace(weights=None, ceilings=None)
        parts = among.to(dtype) if samples.weights is None else samples.weights.where(among, 0)
        parts = parts / (total := parts.sum(-1, keepdim=True)).where(total > 0, 1)
        moves = parts * (outcomes - (parts * outcomes).sum(-1, keepdim=True))
        ceilings = outcomes if samples.ceilings is None else samples.ceilings.to(dtype)
        columns = {
            "squares": parts.square().sum(-1),
            "tilt": (parts * moves).sum(-1),
            "variance": moves.square().sum(-1),
            "least": outcomes.where(among, torch.inf).amin(-1),
            "most": outcomes.where(among, -torch.inf).amax(-1),
            "ceiling": ceilings.where(among, -torch.inf).amax(-1),
        }
        found = to_host(torch.stack(torch.broadcast_tensors(*columns.values())).flatten(1))
        return Moments(**dict(zip(columns, found, strict=True)))

    @staticmethod
    def pooled(batches: list["Moments"], parts: np.ndarray, shifts: np.ndarray) -> "Moments":
        """From each batch's part of the total weight, and its mean less the mean of all."""
        each = Moments(*np.array(batches).swapaxes(0, 1))
        tilt = each.tilt + shifts * each.squares
        return Moments(
            squares=(parts**2 * each.squares).sum(0),
            tilt=(parts**2 * tilt).sum(0),
            variance=(parts**2 * (each.variance + shifts * (each.tilt + tilt))).sum(0).clip(0),
            least=each.least.min(0),
            most=each.most.max(0),
            ceiling=each.ceiling.max(0),
        )

    @property
    def varied(self) -> np.ndarray:
        """Outcomes that could only ever be one number say nothing of the next."""
        return np.maximum(self.most, self.ceiling) > self.least

    def trials(self, shares: np.ndarray, poisson: bool) -> np.ndarray:
        """How many unweighted samples would show these shares as well (Korn and Graubard).

        That is Kish's number, or fewer where the rarer outcome has the larger weights.
        """
        if poisson:
            squares = divide(self.tilt + shares * self.squares, shares)
        else:
            squares = divide(self.variance, (shares * (1 - shares)) * (self.least < self.most))
        return divide(1, np.maximum(squares, self.squares))

    def ends(self, means: np.ndarray, tail: float) -> np.ndarray:
        """The lower and upper ends of each mean's confidence interval, whatever its units.

        Each end allows for one more sample at that extreme, and takes the quantile of a beta
        distribution over the outcomes' range. For yes and no that is Clopper and Pearson's
        interval. A long tail is likely to go on beyond what was seen of it, so it is lengthened by
        as much as it is longer than the other.
        """
        least, most, ceiling = (
            np.where(self.varied, x, means) for x in (self.least, self.most, self.ceiling)
        )
        longer = (most - means) - (means - least)
        least, most = least + longer.clip(max=0), np.maximum(most + longer.clip(0), ceiling)
        width, part, extremes = most - least, self.squares, np.array([least, most]) - means
        shift = extremes * part / (1 + part)
        variance = self.variance - 2 * shift * self.tilt + part * shift**2 + shift**2
        variance = divide(variance / (1 + part) / (1 + 2 * part), width**2)
        centre = divide(means + shift - least, width).clip(0, 1)
        size = divide(centre * (1 - centre), variance) - 1
        found = special.betaincinv(centre * size, (1 - centre) * size, [[tail], [1 - tail]])
        return least + width * np.where(np.isnan(found), centre, found)
