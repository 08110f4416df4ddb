"""A trust region for the multipliers of limits that pull against each other.

A recall floor and a cap on false alarms have nearly opposite gradients. Meeting both within a few
steps would take huge prices that almost cancel, and what is left of them is mostly noise, which
drowns the loss. Training itself usually makes room for both. So λ may move only a short way from
its running mean, and that mean becomes a slow integral of the excess.

Lengths are those of λ's term in the gradient, in units of the loss's own gradient.
"""

import math

import numpy as np

from .entry import NEAR, OPPOSED, Entry

_DECAY = 0.99  # Opposition falls by at most this factor in a step, so one noisy J cannot end it.
_RADIUS = 0.25  # This is the region's smallest radius, which costs Adam 3% of its step.
_RADIUS_GROWTH = 0.1  # The radius grows by this share of the mean's length, so λ can get high.
_WIDENING = 40  # It also grows by this times the cosine's distance from OPPOSED, and is 4 at 0.5.


def within_trust_region(
    wanted: np.ndarray,
    entries: list[Entry],
    gram: np.ndarray,
    related: np.ndarray,
    relative_gram: np.ndarray,
) -> np.ndarray:
    """The point nearest to the `wanted` λ on the way there from its mean. It sets `Dual.opposed`.

    Args:
        gram: G, for the entries.
        related: The pairs that are opposed only in form, and do not count: two gaps that have a
            group in common, or two shares of one whole.
        relative_gram: (G + N) / E, whose quadratic form in λ is a squared length.
    """
    can_be_negative, can_be_positive = np.array([entry.box for entry in entries]).T > 0
    means, opposed = np.array([(entry.dual.mean, entry.dual.opposed) for entry in entries]).T

    # An entry with no price takes the sign that its λ could have, which is 0 for a band.
    signs = np.where(wanted, np.sign(wanted), 1.0 * can_be_positive - can_be_negative)
    scales = signs / (np.sqrt(abs(gram.diagonal())) + 1e-100)
    cosines = gram * scales * scales[:, None]
    cosines[related] = 0
    opposed = np.maximum(-cosines.min(1), _DECAY * opposed)
    for entry, cosine in zip(entries, opposed.tolist(), strict=True):
        entry.dual.opposed = cosine

    # An entry drops its mean at once if it is well inside its limits, or if that limit is gone.
    near = [min(-e.lower_slack, e.upper_slack) < NEAR * e.error * e.reach for e in entries]
    has_limit = np.where(means > 0, can_be_positive, can_be_negative)
    centre = means * (has_limit & (near | (wanted != 0)))

    def length(multipliers: np.ndarray) -> float:
        return math.sqrt(max(multipliers @ relative_gram @ multipliers, 0))

    most_opposed = opposed.max(where=(wanted != 0) | (centre != 0), initial=0)
    radius = _RADIUS + _WIDENING * max(OPPOSED - most_opposed, 0) + _RADIUS_GROWTH * length(centre)
    distance = length(wanted - centre)
    return wanted if distance <= radius else centre + (wanted - centre) * (radius / distance)
