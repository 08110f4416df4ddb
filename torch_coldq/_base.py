"""What all the optimizers share: observing, stepping all or nothing, reporting and saving."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from . import _checkpoint
from ._checks import ConstraintWarning, SolverWarning, check_count, check_number
from ._ledger import Ledger
from ._observe.observer import Observer
from ._observe.pool import pool_ranks
from ._observe.ranks import Ranks
from ._observe.reading import Reading, read
from ._observe.replay import Replay, full_precision
from ._observe.tracker import Tracker
from ._observe.weights import Weights
from ._round import Outcome, Round, precision
from .constraint import _Constraints
from .domains import _check_domain, _Domain
from .queue import _Queues
from .report import Report
from .solvers import AutogradSolver
from .solvers._problem import Solver, check_solver


class RoundOptimizer(torch.optim.Optimizer):
    """A subclass supplies `_play`: one round of its algorithm, which stores nothing itself.

    No method assigns to `self` after construction. Lightning calls them on a proxy, where the
    assignment would be lost, so all that changes lives in the observer and the ledger.
    """

    _algorithm: str  # the name in checkpoints
    _replays_loss = False

    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        settings: dict[str, Any],
        queue: _Queues,
        domain: _Domain | None,
        solver: Solver | None,
        *,
        tracker: Tracker | None = None,
        process_group: Any = None,
        max_constraints: int = 1000,
    ) -> None:
        _check_domain(domain)
        check_solver(solver)
        check_count("max_constraints", max_constraints)
        self._settings, self._domain, self._solver = settings, domain, solver or AutogradSolver()
        self._observer = Observer(tracker or Tracker(), process_group, max_constraints)
        self._ledger = Ledger(queue)
        self._adopt(params, defaults)
        if any(param.requires_grad for group in self.param_groups for param in group["params"]):
            weights = Weights(self.param_groups)
            self._solver._check_size(weights.size)
            weights.domain(domain)

    def _adopt(self, params: Any, defaults: dict[str, Any]) -> None:
        super().__init__(params, defaults)

    def _play(self, round: Round) -> Outcome:
        raise NotImplementedError

    @property
    def queue(self) -> _Queues:
        """The virtual queues."""
        return self._ledger.queue

    def report(self) -> Report:
        """Each constraint's value, limits, violation, queue and multiplier, by name."""
        return self._ledger.report()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        _check_group(self.defaults | param_group)
        super().add_param_group(param_group)

    @torch.compiler.disable
    def observe(self, constraints: _Constraints) -> None:
        """Take this round's constraints from your forward pass, before your `backward()`.

        The step then uses them linearised at the current weights. Several calls before one step
        are micro-batches, averaged by weight. `zero_grad()` does not discard them. In a
        distributed job, every rank must call this equally often.

        Args:
            constraints: A tensor (meaning ≤ 0), a `Constraint`, or a dict of them by name.
        """
        self._observer.observe(constraints, Weights(self.param_groups), self._ledger.shapes)

    @torch.compiler.disable
    def step(
        self,
        closure: Callable[[], Any] | None = None,
        constraints: Callable[[], _Constraints] | _Constraints | None = None,
    ) -> Any:
        """Play round t at x_t, and leave x_{t+1} in the parameters. If it raises, nothing changes.

        Args:
            closure: Zeroes the gradients, runs `backward()`, and returns the loss. Without it,
                the gradients already in the parameters are used.
            constraints: Returns what `observe` takes. The solver may call it again at trial
                points, so it must use the same data each time.

        Returns:
            What `closure` returned.
        """
        # GradScaler sets these two before the call, and deletes them only if it returns.
        overflow, scale = getattr(self, "found_inf", None), getattr(self, "grad_scale", None)
        try:
            with self._observer.stepping():
                if overflow is not None and closure is not None:
                    raise RuntimeError(
                        "GradScaler cannot unscale a closure's gradients. Call observe(), then "
                        "scaler.scale(loss).backward() and scaler.step(optimizer)"
                    )
                if overflow:
                    return None
                loss, notes = self._step(closure, constraints, scale)
        except BaseException:
            for name in ("found_inf", "grad_scale"):
                vars(self).pop(name, None)
            raise
        for note in notes:
            warnings.warn(note, stacklevel=4)
        return loss

    @property
    def _step_supports_amp_scaling(self) -> bool:
        # With this, GradScaler calls a step that it would skip, so the step can drop what was
        # observed. Only GradScaler is told: Lightning would take it to mean that it cannot clip.
        return sys._getframe(1).f_globals.get("__name__") == "torch.amp.grad_scaler"

    def _step(
        self, closure: Callable[[], Any] | None, constraints: Any, scale: Tensor | None
    ) -> tuple[Any, list[Warning]]:
        replay, loss, call_loss = Replay(self.param_groups), None, None
        if constraints is not None and not callable(constraints):
            self.observe(constraints)
            constraints = None
        if closure is not None and self._replays_loss:
            loss, call_loss = replay.first(closure)
        elif closure is not None:
            with torch.enable_grad():
                loss = closure()
        weights = Weights(self.param_groups)
        with torch.no_grad(), full_precision(weights.device):
            round = self._begin(weights, replay, call_loss, constraints, scale)
            if not round.samples and not any(group["lr"] for group in self.param_groups):
                self._idle()  # distributed checkpointing steps so, to create the state
                return loss, []
            with self._undoing(round, replay):
                outcome = self._play(round)
                if outcome.solution.point is not None:
                    with round.ranks.together():
                        weights.check_fits(outcome.solution.point)
                    weights.write(outcome.solution.point)
        messages = self._ledger.record(round.model, outcome)
        notes: list[Warning] = [ConstraintWarning(message) for message in messages]
        if shortfall := outcome.solution.shortfall:
            notes.append(SolverWarning(f"P_t was not solved to tolerance: {shortfall}"))
        return loss, notes

    def _begin(
        self,
        weights: Weights,
        replay: Replay,
        call_loss: Callable[[], object] | None,
        constraints: Callable[[], _Constraints] | None,
        scale: Tensor | None,
    ) -> Round:
        """Gather and check all that the round is given."""
        observer, ranks = self._observer, Ranks(self._observer.process_group, weights)
        readings: dict[str, Reading] = {}
        call_constraints = None
        with ranks.together():
            for group in self.param_groups:
                _check_group(group)
            samples = observer.take(weights)
            if ranks.sharded and (
                constraints or call_loss or type(self._solver) is not AutogradSolver
            ):
                raise ValueError(
                    "FSDP2 works with observe() and AutogradSolver: it cannot evaluate closures "
                    "at trial points, or gather the model for CVXPY"
                )
            if constraints is not None:
                given, call_constraints = replay.first(constraints)
                readings = read(given)
                observer.check(readings, samples, self._ledger.shapes)
            if twice := samples.keys() & readings.keys():
                raise ValueError(
                    f"constraint {min(twice)!r} was given to both observe() and step()"
                )
            weights.check_gradients()
        if constraints is not None:
            samples |= observer.sample(readings, {}, weights, ranks)
        curved = [name for name, r in readings.items() if r.spec.smooth and not r.spec.sampled]
        if constraints is not None and not ranks.same(curved):
            raise ValueError(
                "every rank's closure must return the same constraints in the same order. Give "
                f"weight=0 to what a rank has not seen; this one has {curved}"
            )
        samples = pool_ranks(samples, weights, ranks)
        if scale is not None:
            factor = scale.item()
            for param in weights.params:
                if param.grad is not None:
                    param.grad.div_(factor)
        return Round(
            t=self._ledger.rounds + 1,
            weights=weights,
            ranks=ranks,
            start=weights.read(),
            domain=weights.domain(self._domain),
            samples=samples,
            tracker=observer.tracker,
            curved=curved,
            eps=precision(weights, readings, replay.autocast),
            call_loss=call_loss,
            call_constraints=call_constraints,
        )

    @contextmanager
    def _undoing(self, round: Round, replay: Replay) -> Iterator[None]:
        restore = self._snapshot(round)
        try:
            yield
        except BaseException:
            round.weights.write(round.start)
            restore()
            raise
        finally:
            replay.restore_buffers()

    def _snapshot(self, round: Round) -> Callable[[], None]:
        """A function that undoes what `_play` may change, other than the weights."""
        return round.tracker.snapshot()

    def _idle(self) -> None:
        """A step with no constraints and no learning rate, which is no round."""

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only. The domain and the solver are not part of it."""
        return _checkpoint.pack(self._torch_state_dict(), self._saved())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        _checkpoint.unpack(state_dict, self._saved(), self._load_torch_state_dict)

    def _saved(self) -> _checkpoint.Saved:
        parts = self._algorithm, self._settings, self._ledger, self._observer
        return _checkpoint.Saved(self.param_groups, *parts)

    def _torch_state_dict(self) -> dict[str, Any]:
        return super().state_dict()

    def _load_torch_state_dict(self, state_dict: dict[str, Any]) -> list[dict[str, Any]]:
        super().load_state_dict(state_dict)
        return self.param_groups

    def __getstate__(self) -> dict[str, Any]:
        # Like torch's own optimizers, a copy leaves hooks and a scheduler's patch behind.
        return {k: v for k, v in vars(self).items() if k != "step" and not k.endswith("_hooks")}


def _check_group(group: dict[str, Any]) -> None:
    _check_domain(group.get("domain"))
    for name in ("lr", "power"):
        if name in group:
            check_number(name, group[name], zero=True)
