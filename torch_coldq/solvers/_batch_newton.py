"""Maximising a batch of duals, by projected Newton steps with an active set."""

import math

import torch
from torch import Tensor

from .._core.arrays import moved
from ._batch import Duals, Iterate, Tangent, restricted, select

_ROUNDING = 8  # A value is met once it is within this many rounding errors of its limit.
_ROUGHEST = 1e-3  # An answer is in doubt if rounding may be more than this share of its values.
_FIRST_WAIT = 8  # A GPU is asked whether all are solved after this many steps, then twice as many.
_LENGTHS = 4  # A line search tries this many lengths at once.
_EASY_STEPS = 6  # After these, every second step refines its line search once more.
_MOST_REFINEMENTS = 8


def maximise(duals: Duals) -> tuple[Tensor, Tensor]:
    """The multipliers, and on the host, which problems were not solved to tolerance.

    Each problem takes its own steps, and stays as it is once it is solved. The solved ones are
    dropped whenever that halves the work, so a hard one does not hold up the rest.
    """
    found = duals.caps.new_zeros(duals.caps.shape)
    doubtful = torch.zeros(found.shape[:2], dtype=torch.bool, device=found.device)
    places = torch.arange(doubtful.numel(), device=found.device).view_as(doubtful)
    now, held = duals.at(torch.zeros_like(found)), torch.zeros_like(found, dtype=torch.bool)
    last = _most_steps(found.shape[2])
    for step in range(last + 1):
        tangent = duals.tangent(now)
        own, spread = duals.term_sizes(now, tangent)
        tolerance = _ROUNDING * duals.eps * (own + spread)
        room = torch.where(now.values > 0, duals.caps - now.multipliers, now.multipliers)
        pulled = (now.values.abs() > tolerance) & (room > 0)
        unsolved = pulled.any(2)

        if found.is_cpu or step == last or (step >= _FIRST_WAIT and step.bit_count() == 1):
            left = unsolved.cpu()
            jacobians, sharers = left.any(1).nonzero()[:, 0], left.any(0).nonzero()[:, 0]
            if 2 * len(jacobians) * len(sharers) <= left.numel() or step == last:
                doubtful.view(-1)[places] = unsolved | _is_rough(duals, now, own, tolerance)
                found.view(-1, found.shape[2])[places] = now.multipliers
                if not len(jacobians) or step == last:
                    break
                kept = moved(jacobians, found.device), moved(sharers, found.device)
                duals, now = duals.part(*kept), Iterate(*(select(part, *kept) for part in now))
                places, held, pulled = (select(part, *kept) for part in (places, held, pulled))
                tangent = duals.tangent(now)

        refinements = min(max(step - _EASY_STEPS, 0) // 2, _MOST_REFINEMENTS)
        now, held = _advance(duals, now, tangent, pulled, held, refinements)
    return found, doubtful.cpu()


def _is_rough(duals: Duals, now: Iterate, own: Tensor, tolerance: Tensor) -> Tensor:
    """Whether a problem has overflowed, or has forces that cancel to their rounding error."""
    size = own + duals.target.norm(dim=2, keepdim=True)
    drowned = (tolerance > _ROUGHEST * size) & (now.multipliers > 0)
    return (drowned | ~now.values.isfinite()).any(2)


def _most_steps(entries: int) -> int:
    """A degenerate problem may need a few steps for each multiplier that reaches a bound."""
    return 250 + 10 * entries


def _advance(
    duals: Duals, now: Iterate, tangent: Tangent, pulled: Tensor, held: Tensor, refinements: int
) -> tuple[Iterate, Tensor]:
    """One Newton step, and the multipliers to hold at their bounds in the next.

    After a step that was cut short, those at their bounds stay there until the others have settled.
    Otherwise a multiplier could leave its bound and return to it for ever.

    Args:
        pulled: The multipliers that could raise the dual by moving.
        held: What the last step returned.
    """
    multipliers, caps = now.multipliers, duals.caps
    held = held & (pulled & ~held).any(2, keepdim=True)
    inside = (multipliers > 0) & (multipliers < caps) & pulled.any(2, keepdim=True)
    free = (pulled | inside) & ~held

    # With repeated or surplus rows, the ridge makes a long step along which the dual is straight.
    hessian = restricted(duals.curvature(tangent), free)
    hessian.diagonal(dim1=2, dim2=3).add_(_ROUNDING * duals.eps * caps.shape[2] ** 0.5)
    direction = torch.linalg.solve_ex(hessian, now.values * free).result
    ends = caps.where(direction > 0, 0)
    reach = ((ends - multipliers) / direction).where(direction != 0, math.inf)

    length = _search(duals, now, direction, reach, refinements)
    arrived = reach <= length
    multipliers = ends.where(arrived, torch.addcmul(multipliers, length, direction))
    cut_short = arrived.any(2, keepdim=True) | (length < 1)
    return duals.at(multipliers), cut_short & (arrived | ~free)


def _search(
    duals: Duals, now: Iterate, direction: Tensor, reach: Tensor, refinements: int
) -> Tensor:
    """The best of several lengths for the step, along which each multiplier stops at its `reach`.

    They run in equal ratios up to 1, from one at which the dual is sure to rise: the best length if
    there were no domain, or the first at which a multiplier reaches its bound. That last is
    tried even if it is beyond 1, since the dual may be straight all the way there.
    """
    slope = (now.values * direction).sum(2, keepdim=True)
    safe = slope / direction.bmm(duals.rows).square().sum(2, keepdim=True)
    first = reach.where(reach > 0, 1).amin(2, keepdim=True)
    low, high = torch.fmin(safe, first).clamp(duals.eps**2, 1).log(), torch.zeros_like(safe)
    grid = torch.linspace(0, 1, _LENGTHS, dtype=low.dtype, device=low.device)
    best = reach.amin(2, keepdim=True).clamp(max=duals.eps**-2)
    # Near the answer the gains drown in rounding error, and then the whole step is the right one.
    pressure = (now.point - now.unprojected).norm(dim=2, keepdim=True)
    noise = _ROUNDING * duals.eps * now.point.norm(dim=2, keepdim=True) * pressure
    for remaining in range(refinements, -1, -1):
        lengths = torch.cat([best, torch.lerp(low, high, grid).exp()], 2)
        changes = torch.minimum(lengths[..., None], reach[:, :, None]) * direction[:, :, None]
        gains = _gains(duals, now, changes) + noise * (lengths == 1)
        best = lengths.gather(2, gains.argmax(2, keepdim=True))
        if remaining:
            middle, width = best.log().clamp(max=0).maximum(low), (high - low) / _LENGTHS
            low, high = middle - width, (middle + width).clamp(max=0)
    return best


def _gains(duals: Duals, now: Iterate, changes: Tensor) -> Tensor:
    """How much the dual rises under each of several changes Δμ, of shape (G, M, changes, N).

    That is Δμ·g + Δx·(x + Δx/2 − y), with y the new point before its projection. A difference of
    two values of the dual would lose most of its digits.
    """
    moves = changes.flatten(1, 2).bmm(duals.rows).unflatten(1, changes.shape[1:3])
    y, x = now.unprojected[:, :, None] - moves, now.point[:, :, None]
    shifts = duals.project(y) - x
    curved = (x - y).add_(shifts, alpha=0.5).mul_(shifts).sum(3)
    return (changes * now.values[:, :, None]).sum(3) + curved
