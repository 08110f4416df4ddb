"""Maximising a batch of duals, by projected Newton steps with an active set.

Unlike `_dual`, this branches on no single problem's numbers, so that a GPU seldom has to be waited
for. On small problems its time goes mostly to the overhead of each torch call, so add none lightly.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._core.arrays import moved
from ._batch import Duals, Tangent, restricted, select, unfold
from ._problem import Iterate, Problems

_ROUNDING = 8  # A value is met once it is within this many rounding errors of its limit.
_ROUGHEST = 1e-3  # An answer is in doubt if rounding may be more than this share of its values.
_FIRST_WAIT = 8  # A GPU is asked whether all are solved after this many steps, then twice as many.
_LENGTHS = 4  # A line search tries this many lengths at once.
_EASY_STEPS = 6  # After this many steps, every second one refines its line search once more.
_MOST_REFINEMENTS = 8  # A line search is refined at most this many times.


def solve_batch(problems: Problems) -> tuple[Tensor, list[int]]:
    """The points, with their graph, and the flat indices of problems that missed the tolerance."""
    duals = Duals.of(problems)
    # Tensors that are made in inference mode cannot join a graph. So the search gets a copy of the
    # duals to cache its own in, and its result is cloned.
    with torch.inference_mode():
        multipliers, doubtful = _maximise(replace(duals))
    multipliers = multipliers.clone()
    if any(tensor.requires_grad for tensor in (duals.rows, duals.z, duals.offsets, duals.caps)):
        points = duals.differentiable_point(multipliers)
    else:
        points = duals.point(multipliers)
    unsolved = unfold(doubtful[..., None], problems).flatten().nonzero()[:, 0].tolist()
    return unfold(points, problems).to(problems.origin.dtype), unsolved


def _maximise(duals: Duals) -> tuple[Tensor, Tensor]:
    """The multipliers, and on the host, which problems were not solved to tolerance.

    Each problem takes its own steps, and stays as it is once it is solved. The solved ones are
    dropped whenever that halves the work, so a hard one does not hold up the rest.
    """
    found = duals.caps.new_zeros(duals.caps.shape)
    doubtful = torch.zeros(found.shape[:2], dtype=torch.bool, device=found.device)
    # These are the remaining problems' flat indices in `found` and `doubtful`.
    places = torch.arange(doubtful.numel(), device=found.device).view_as(doubtful)
    now = duals.at(torch.zeros_like(found))
    held = torch.zeros_like(found, dtype=torch.bool)
    last = _most_steps(found.shape[2])
    for step in range(last + 1):
        tangent = duals.tangent(now)
        value_size, point_size = duals.term_sizes(now, tangent)
        tolerance = _ROUNDING * duals.eps * (value_size + point_size)
        # The dual's gradient is g, so a multiplier can raise the dual if it has room to follow g.
        room = torch.where(now.values > 0, duals.caps - now.multipliers, now.multipliers)
        improvable = (now.values.abs() > tolerance) & (room > 0)
        unsolved = improvable.any(2)

        if found.is_cpu or step == last or (step >= _FIRST_WAIT and step.bit_count() == 1):
            left = unsolved.cpu()
            groups = left.any(1).nonzero()[:, 0]
            members = left.any(0).nonzero()[:, 0]
            if 2 * len(groups) * len(members) <= left.numel() or step == last:
                inaccurate = _is_inaccurate(duals, now, value_size, tolerance)
                doubtful.view(-1)[places] = unsolved | inaccurate
                found.view(-1, found.shape[2])[places] = now.multipliers
                if not len(groups) or step == last:
                    break
                kept = moved(groups, found.device), moved(members, found.device)
                duals = duals.part(*kept)
                now = Iterate(*(select(part, *kept) for part in now))
                places, held, improvable = (select(t, *kept) for t in (places, held, improvable))
                tangent = duals.tangent(now)

        refinements = min(max(step - _EASY_STEPS, 0) // 2, _MOST_REFINEMENTS)
        now, held = _newton_step(duals, now, tangent, improvable, held, refinements)
    return found, doubtful.cpu()


def _is_inaccurate(duals: Duals, now: Iterate, value_size: Tensor, tolerance: Tensor) -> Tensor:
    """Whether a problem has overflowed, or has multipliers that cancel to their rounding error."""
    size = value_size + duals.z.norm(dim=2, keepdim=True)
    cancelled = (tolerance > _ROUGHEST * size) & (now.multipliers > 0)
    return (cancelled | ~now.values.isfinite()).any(2)


def _most_steps(entries: int) -> int:
    """A degenerate problem may need a few steps for each multiplier that reaches a bound."""
    return 250 + 10 * entries


def _newton_step(
    duals: Duals, now: Iterate, tangent: Tangent, improvable: Tensor, held: Tensor, refinements: int
) -> tuple[Iterate, Tensor]:
    """The next iterate, and the multipliers to hold at their bounds in the step after it.

    After a step that was cut short, those at their bounds stay there until the others have settled.
    Otherwise a multiplier could leave its bound and return to it for ever.

    Args:
        improvable: The multipliers that could raise the dual by moving.
        held: What the last step returned.
    """
    multipliers, caps = now.multipliers, duals.caps
    held = held & (improvable & ~held).any(2, keepdim=True)
    inside = (multipliers > 0) & (multipliers < caps) & improvable.any(2, keepdim=True)
    free = (improvable | inside) & ~held

    # With repeated or surplus rows, the ridge makes a long step along which the dual is linear.
    hessian = restricted(duals.curvature(tangent), free)
    hessian.diagonal(dim1=2, dim2=3).add_(_ROUNDING * duals.eps * caps.shape[2] ** 0.5)
    direction = torch.linalg.solve_ex(hessian, now.values * free).result
    bounds = caps.where(direction > 0, 0)
    # A multiplier's breakpoint is the length of step at which it reaches its bound, and stops.
    breakpoints = ((bounds - multipliers) / direction).where(direction != 0, math.inf)

    length = _line_search(duals, now, direction, breakpoints, refinements)
    arrived = breakpoints <= length
    multipliers = bounds.where(arrived, torch.addcmul(multipliers, length, direction))
    cut_short = arrived.any(2, keepdim=True) | (length < 1)
    return duals.at(multipliers), cut_short & (arrived | ~free)


def _line_search(
    duals: Duals, now: Iterate, direction: Tensor, breakpoints: Tensor, refinements: int
) -> Tensor:
    """The best of several lengths for the step. Each refinement looks closer around the last best.

    They run in equal ratios up to 1, from one at which the dual is sure to rise: the best length if
    there were no domain, or the first breakpoint if that is shorter. The first breakpoint is tried
    even if it is beyond 1, since the dual may be linear all the way there.
    """
    slope = (now.values * direction).sum(2, keepdim=True)
    without_domain = slope / direction.bmm(duals.rows).square().sum(2, keepdim=True)
    first = breakpoints.where(breakpoints > 0, 1).amin(2, keepdim=True)
    low = torch.fmin(without_domain, first).clamp(duals.eps**2, 1).log()
    high = torch.zeros_like(low)  # Both ends of the range are logarithms.
    grid = torch.linspace(0, 1, _LENGTHS, dtype=low.dtype, device=low.device)
    best = breakpoints.amin(2, keepdim=True).clamp(max=duals.eps**-2)
    # Near the answer the gains are lost in rounding error, and the whole step is the right one.
    # So that step gets a bonus as large as the error.
    projected_by = (now.point - now.unprojected).norm(dim=2, keepdim=True)
    bonus = _ROUNDING * duals.eps * now.point.norm(dim=2, keepdim=True) * projected_by
    for remaining in range(refinements, -1, -1):
        lengths = torch.cat([best, torch.lerp(low, high, grid).exp()], 2)
        changes = torch.minimum(lengths[..., None], breakpoints[:, :, None]) * direction[:, :, None]
        gains = _gains(duals, now, changes) + bonus * (lengths == 1)
        best = lengths.gather(2, gains.argmax(2, keepdim=True))
        if remaining:
            middle = best.log().clamp(max=0).maximum(low)
            width = (high - low) / _LENGTHS
            low, high = middle - width, (middle + width).clamp(max=0)
    return best


def _gains(duals: Duals, now: Iterate, changes: Tensor) -> Tensor:
    """How much the dual rises under each of several changes Δμ, of shape (G, M, changes, N).

    That is Δμ·g + Δx·(x + Δx/2 − y), with y the new point before its projection. A difference of
    two values of the dual would lose most of its digits.
    """
    moves = changes.flatten(1, 2).bmm(duals.rows).unflatten(1, changes.shape[1:3])
    y = now.unprojected[:, :, None] - moves
    x = now.point[:, :, None]
    shifts = duals.project(y) - x
    curved = (x - y).add_(shifts, alpha=0.5).mul_(shifts).sum(3)
    return (changes * now.values[:, :, None]).sum(3) + curved
