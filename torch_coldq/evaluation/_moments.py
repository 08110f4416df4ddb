"""Statistics of the samples behind a ready-made constraint's means, from which errors follow."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import special

from .._core.arrays import divide, to_host, widest
from .._core.source import Samples


class Moments(NamedTuple):
    """Each field has a number for each row.

    Below, w is a sample's share of the total weight, and d is its outcome minus the mean.

    Attributes:
        squared_weights: Σ w², which is one over Kish's effective number of samples.
        cross_term: Σ w² d, which is needed to take the variance about another mean.
        variance: Σ w² d², the variance of the mean.
        least, most: The smallest and the largest outcome.
        ceiling: The largest outcome that was possible, as far as that is known.
    """

    squared_weights: np.ndarray
    cross_term: np.ndarray
    variance: np.ndarray
    least: np.ndarray
    most: np.ndarray
    ceiling: np.ndarray

    @staticmethod
    def of(samples: Samples) -> "Moments":
        """The moments of one batch."""
        among = samples.among
        dtype = widest(among.device)
        outcomes = samples.outcomes.to(dtype).where(among, 0)
        if not outcomes.shape[-1]:
            # amin and amax refuse an empty batch, so it gets one sample that does not count.
            outcomes, among = outcomes.sum(-1, keepdim=True), among.any(-1, keepdim=True)
            samples = samples._replace(weights=None, ceilings=None)
        weights = among.to(dtype) if samples.weights is None else samples.weights.where(among, 0)
        total = weights.sum(-1, keepdim=True)
        weights = weights / total.where(total > 0, 1)
        deviations = weights * (outcomes - (weights * outcomes).sum(-1, keepdim=True))
        ceilings = outcomes if samples.ceilings is None else samples.ceilings.to(dtype)
        columns = {
            "squared_weights": weights.square().sum(-1),
            "cross_term": (weights * deviations).sum(-1),
            "variance": deviations.square().sum(-1),
            "least": outcomes.where(among, torch.inf).amin(-1),
            "most": outcomes.where(among, -torch.inf).amax(-1),
            "ceiling": ceilings.where(among, -torch.inf).amax(-1),
        }
        table = to_host(torch.stack(torch.broadcast_tensors(*columns.values())).flatten(1))
        return Moments(**dict(zip(columns, table, strict=True)))

    @staticmethod
    def pooled(batches: list["Moments"], weights: np.ndarray, shifts: np.ndarray) -> "Moments":
        """The moments of several batches together.

        Args:
            weights: Each batch's share of the total weight.
            shifts: Each batch's mean minus the overall mean.
        """
        each = Moments(*np.array(batches).swapaxes(0, 1))
        cross_term = each.cross_term + shifts * each.squared_weights
        variance = each.variance + shifts * (each.cross_term + cross_term)
        return Moments(
            squared_weights=(weights**2 * each.squared_weights).sum(0),
            cross_term=(weights**2 * cross_term).sum(0),
            variance=(weights**2 * variance).sum(0).clip(0),
            least=each.least.min(0),
            most=each.most.max(0),
            ceiling=each.ceiling.max(0),
        )

    @property
    def can_vary(self) -> np.ndarray:
        """Whether more than one outcome was possible. If not, the samples give no interval."""
        return np.maximum(self.most, self.ceiling) > self.least

    def trials(self, shares: np.ndarray, poisson: bool) -> np.ndarray:
        """How many unweighted samples would measure these shares as well (Korn and Graubard).

        That is Kish's number, or fewer where the rarer outcome has the larger weights.
        """
        if poisson:
            inverse = divide(self.cross_term + shares * self.squared_weights, shares)
        else:
            inverse = divide(self.variance, (shares * (1 - shares)) * (self.least < self.most))
        return divide(1, np.maximum(inverse, self.squared_weights))

    def interval(self, means: np.ndarray, tail: float) -> np.ndarray:
        """The lower and upper ends of each mean's confidence interval, whatever its units.

        Each end allows for one more sample at that extreme, and takes the quantile of a beta
        distribution over the outcomes' range. For outcomes of 0 and 1, that is Clopper and
        Pearson's interval.
        """
        least, most, ceiling = (
            np.where(self.can_vary, x, means) for x in (self.least, self.most, self.ceiling)
        )
        # A long tail is likely to go on beyond what was seen of it, so it is lengthened by as much
        # as it is longer than the other tail.
        skew = (most - means) - (means - least)
        least = least + skew.clip(max=0)
        most = np.maximum(most + skew.clip(0), ceiling)

        # The extra sample shifts the mean, and adds to its variance.
        weight = self.squared_weights
        shift = (np.array([least, most]) - means) * weight / (1 + weight)
        variance = self.variance - 2 * shift * self.cross_term + weight * shift**2 + shift**2

        # The beta distribution has that mean and variance, once the range is scaled to [0, 1].
        width = most - least
        variance = divide(variance / (1 + weight) / (1 + 2 * weight), width**2)
        centre = divide(means + shift - least, width).clip(0, 1)
        size = divide(centre * (1 - centre), variance) - 1
        ends = special.betaincinv(centre * size, (1 - centre) * size, [[tail], [1 - tail]])
        return least + width * np.where(np.isnan(ends), centre, ends)
