"""How far the plan may take λ from its running mean, where limits pull against each other.

A recall floor and a cap on false alarms have nearly opposite rows. Meeting both within a few steps
would take huge prices that almost cancel, and what is left of them is mostly noise, which drowns
the loss. Training itself usually makes room for both. So there the plan is only a short correction
to the running mean, and that mean becomes a slow integral of the excess.
"""

import math

import numpy as np

OPPOSED = 0.6  # the cosine between two rows, from which their limits count as opposed
_MEMORY = 0.99  # of that cosine, in each step: one noisy row must not set the plan free
_RADIUS = 0.25  # of the loss's gradient. It costs Adam 3% of its step
_GROWTH = 0.1  # of the mean term's length, so that a high price is reached in the end
_OPENING = 40  # for each unit of cosine below that: at 0.5, only the queues are left to bind


def opposition(
    gram: np.ndarray, slopes: np.ndarray | None, sides: np.ndarray, earlier: np.ndarray
) -> np.ndarray:
    """For each entry, the cosine with which its term would pull against another's, at most.

    Args:
        gram: G, for the entries.
        slopes: M. Two gaps that share a group are opposed only in form, and do not count.
        sides: The sign that each λ has or could have. It is 0 for a band that has no price.
        earlier: What this returned in the last step.
    """
    scales = sides / (np.sqrt(abs(gram.diagonal())) + 1e-100)
    cosines = gram * scales * scales[:, None]
    if slopes is not None:
        cosines[slopes @ slopes.T != 0] = 0
    return np.maximum(-cosines.min(1), _MEMORY * earlier)


def shorten(
    wanted: np.ndarray, means: np.ndarray, opposed: np.ndarray, force: np.ndarray
) -> np.ndarray:
    """The point nearest to the `wanted` λ, on the way there from its `means`, that is trusted.

    `force` is (G + N) / E, so that λᵀ force λ is the squared length of λ's term, in units of the
    loss's gradient.
    """

    def length(multipliers: np.ndarray) -> float:
        return math.sqrt(max(multipliers @ force @ multipliers, 0))

    cosine = opposed.max(where=(wanted != 0) | (means != 0), initial=0)
    radius = _RADIUS + _OPENING * max(OPPOSED - cosine, 0) + _GROWTH * length(means)
    distance = length(wanted - means)
    return wanted if distance <= radius else means + (wanted - means) * (radius / distance)
