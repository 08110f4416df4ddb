"""What all the optimizers share: taking constraints, stepping all or nothing, and saving."""

import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..._core.checks import ConstraintWarning, SolverWarning, check_count, check_number
from ..._core.reading import DEFAULT_NAME
from ..._torch.protocols import ScalerAware, Scaling
from ..._torch.replay import Replay, full_precision
from ..._torch.threads import one_blas_thread
from ..._torch.weights import Group, Weights, is_trainable
from ...constraint import Constraints
from ...domains import Domain, _check_domain
from ...evaluation._findings import Evaluation
from ...queue import VirtualQueue
from ...report import Report, _Result
from ...solvers import AutogradSolver
from ...solvers._problem import Solution, Solver, check_solver
from .._checkpoint import packing
from .._pricing.calibration import CONFIDENCE
from .._pricing.plan import Plan
from .._pricing.pricer import Pricer, guarded
from .._pricing.sampled import Sampled
from .._solving.linearisation import Linearisation
from .._solving.round import Outcome, Round
from . import diagnose, undo
from .batch import Batch, Gatherer
from .held_out import calibrate
from .history import History
from .settle import Settled, check_weights, position, settle, with_closure

_NO_POINT = torch.empty(0, device="cpu")


class RoundOptimizer(ScalerAware, torch.optim.Optimizer):
    """A subclass supplies `_solve`: one round of its algorithm, which stores nothing itself.

    It sees the exact constraints. The sampled ones are in its gradients already, at their prices.

    No method assigns to `self` after construction. Lightning calls them on a proxy, where the
    assignment would be lost, so all that changes lives in the gatherer, history and pricer.
    """

    _algorithm: str  # the name in checkpoints
    _mover = "the optimizer"  # the name in errors
    _replays_loss = False

    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        settings: dict[str, Any],
        queue: VirtualQueue,
        domain: Domain | None,
        solver: Solver | None,
        *,
        pricer: Pricer | None = None,
        process_group: Any = None,
        max_constraints: int = 1000,
    ) -> None:
        _check_domain(domain)
        check_solver(solver)
        check_count("max_constraints", max_constraints)
        self._settings, self._domain, self._solver = settings, domain, solver or AutogradSolver()
        self._history, self._pricer = History(queue=queue), pricer or Pricer()
        self._gatherer = Gatherer(self._history, self._pricer, process_group, max_constraints)
        self._adopt(params, defaults)
        wanted = [p for group in self.param_groups for p in group["params"] if p.requires_grad]
        if wanted and all(map(is_trainable, wanted)):
            weights = Weights(self.param_groups)
            self._solver._check_size(weights.size)
            weights.domain(domain)

    @property
    def queue(self) -> VirtualQueue:
        """The virtual queues."""
        return self._history.queue

    def report(self) -> Report:
        """Each constraint's value, limits, violation, queue and multiplier, by name."""
        return self._history.report()

    def costliest(self, name: str = DEFAULT_NAME, count: int = 10) -> Tensor:
        """The indices of an indexed constraint's dearest limits, the dearest first.

        They have the longest queues, so they have been broken most often of late. Mislabelled
        samples come first. Limits that cost nothing are left out, so there may be under `count`.
        """
        ledgers = self._history.ledgers
        if name not in ledgers:
            raise ValueError(
                f"constraint {name!r} has not been given with an index. These have: {list(ledgers)}"
            )
        return ledgers[name].costliest(check_count("count", count))

    def _expect_steps(self, steps: float) -> None:
        """A trainer tells it the length of the whole run, which sets how long easing takes."""
        if 0 < steps < math.inf:
            self._pricer.pace = self._pricer.pace.for_run(steps)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        check_group(self.defaults | param_group)
        super().add_param_group(param_group)

    @torch.compiler.disable
    def constrain(self, loss: Tensor, constraints: Constraints) -> Tensor:
        """Add limits to this step. Call `backward()` on the result, in place of `loss`.

        Sampled constraints are priced into the result's gradient, and exact ones are solved by
        the step. Several calls before one step are micro-batches, averaged by weight. In a
        distributed job, every rank must call this equally often.

        Args:
            loss: A tensor with one element.
            constraints: A tensor (meaning ≤ 0), a `Constraint`, or a dict of them by name.

        Returns:
            A tensor equal to `loss`.
        """
        if not (isinstance(loss, Tensor) and loss.is_floating_point() and loss.numel() == 1):
            got = (
                f"{loss.dtype} of shape {tuple(loss.shape)}"
                if isinstance(loss, Tensor)
                else type(loss).__name__
            )
            raise TypeError(
                f"constrain takes the loss first, as a tensor with one number, got {got}"
            )
        return self._gatherer.take(constraints, self._gatherer.weights(self.param_groups), loss)

    @torch.compiler.disable
    def observe(self, constraints: Constraints) -> None:
        """As `constrain`, where the loss is out of reach. Call it before your `backward()`.

        Sampled constraints then cost one more backward pass in each step, and their gradient
        bypasses whatever you do to `.grad`, such as masking or clipping.

        Args:
            constraints: A tensor (meaning ≤ 0), a `Constraint`, or a dict of them by name.
        """
        self._gatherer.take(constraints, self._gatherer.weights(self.param_groups))

    def calibrate(self, evaluation: Evaluation, *, confidence: float = CONFIDENCE) -> None:
        """From now on, aim these sampled limits so that they hold on data like the held-out data.

        Call it whenever you evaluate, and in a distributed job on every rank. If it raises,
        nothing changes. Data that has calibrated can no longer give an unbiased verdict.

        Args:
            evaluation: What `evaluate` found for the model as it is now. Only its values and
                errors are used: the limits are those given in training.
            confidence: The chance that all its limits hold for the final model, on new data.
        """
        ranks = self._gatherer.ranks(weights := self._gatherer.weights(self.param_groups))
        for message in calibrate(evaluation, confidence, self._history, weights, ranks):
            warnings.warn(message, ConstraintWarning, stacklevel=2)

    @torch.compiler.disable
    def step(
        self,
        closure: Callable[[], Any] | None = None,
        constraints: Callable[[], Constraints] | Constraints | None = None,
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
        with self._scaling() as scaler, self._gatherer.stepping():
            if scaler and closure is not None:
                raise RuntimeError(
                    "GradScaler cannot unscale a closure's gradients. Call constrain() or "
                    "observe(), then scaler.scale(loss).backward() and scaler.step(optimizer)"
                )
            if scaler and scaler.overflow:
                return None
            replay, loss, call_loss = Replay(self.param_groups), None, None
            if constraints is not None and not callable(constraints):
                self.observe(constraints)
                constraints = None
            if closure is not None and self._replays_loss:
                loss, call_loss = replay.first(closure)
            elif closure is not None:
                with torch.enable_grad():
                    loss = closure()
            with torch.no_grad(), full_precision(replay.device), one_blas_thread():
                notes = self._step(constraints, call_loss, replay, scaler)
        for note in notes:
            warnings.warn(note, stacklevel=4)
        return loss

    def _step(
        self,
        constraints: Any,
        call_loss: Callable[[], object] | None,
        replay: Replay,
        scaler: Scaling | None,
    ) -> list[Warning]:
        """Gather, check, solve, track, and only then store. Returns the step's warnings."""
        weights, history = self._gatherer.weights(self.param_groups), self._history
        ranks = self._gatherer.ranks(weights)
        if ranks.sharded and (constraints or call_loss or type(self._solver) is not AutogradSolver):
            raise ValueError(
                "FSDP2 works with observe() or constrain(), and AutogradSolver: it cannot evaluate "
                "closures at trial points, or gather the model for CVXPY"
            )
        batch, closure = with_closure(self._gatherer, constraints, replay, weights)
        batch = self._gatherer.planned(batch, weights)
        settled = settle(batch, history.scaling, scaler, weights, ranks, self._check_step)
        if not batch.means and all(group.get("lr") == 0 for group in self.param_groups):
            self._idle()  # distributed checkpointing steps so, to create the state
            return []

        plan = batch.plan
        if plan and plan.base.proportional:
            plan = guarded(plan, settled.sampled, settled.gradient)
        linear, domain = Linearisation(settled.exact, ranks), weights.domain(self._domain)
        round = Round(
            t=history.rounds + 1,
            weights=weights,
            ranks=ranks,
            start=weights.read() if self._needs_point(linear, domain) else _NO_POINT,
            domain=domain,
            linear=linear,
            closure=closure,
            call_loss=call_loss,
            solved=batch.solved(),
        )
        self._gatherer.monitor.before_move(weights, round.t, bool(linear.means))
        try:
            return self._play(round, settled, plan)
        finally:
            replay.restore_buffers()

    def _play(self, round: Round, settled: Settled, plan: Plan | None) -> list[Warning]:
        """Move the weights and store the new history, or do neither.

        An error undoes the move. A base's own state is not copied in a usual step, so once that
        has stepped, an interrupt waits for the rest: each part is done once, or can be done again.
        """
        weights, before = round.weights, plan and position(plan, round.weights, round.ranks)
        if round.start is _NO_POINT:
            undo_move = undo.keep_weights(weights)
        else:
            undo_move = partial(weights.write, round.start)
        undo_base, outcome, learned = self._snapshot(round), None, None

        def finish() -> list[Warning]:
            nonlocal outcome, learned
            outcome = outcome or self._move(round, settled, plan)
            if outcome.solution.point is not None:
                weights.write(outcome.solution.point)
            learned = learned or self._learn(round, settled, plan, outcome, before)
            history, results, notes = learned
            self._history.commit(history, results)
            self._gatherer.discard()
            return notes

        with undo.holding_interrupts():
            try:
                return finish()
            except BaseException as error:
                onward = learned or (round.stepped and not round.curved)
                if onward and not isinstance(error, Exception):
                    finish()
                else:
                    undo_move()
                    undo_base()
                raise

    def _move(self, round: Round, settled: Settled, plan: Plan | None) -> Outcome:
        """Run the algorithm on the priced gradients, and check its point."""
        weights, history = round.weights, self._history
        if plan and plan.idle:  # the pass was spent on a row, so there is no gradient to follow
            solution = Solution(None, history.multipliers(round.linear), round.linear.values)
            return Outcome(solution, history.queues(round.linear), extra=history.extra)
        gradients = None if settled.term is None else weights.gradients_plus(settled.term)
        if plan and (factor := plan.factor(settled.cut)) != 1:
            gradients = gradients or [param.grad for param in weights.params]
            gradients = [g if g is None else g * factor for g in gradients]
        with nullcontext() if gradients is None else weights.gradients_replaced(gradients):
            outcome = self._solve(round)
        if outcome.solution.point is not None:
            with round.ranks.together() if round.ranks.sharded else nullcontext():
                weights.check_fits(outcome.solution.point)
        return outcome

    def _learn(
        self, round: Round, settled: Settled, plan: Plan | None, outcome: Outcome, before: Any
    ) -> tuple[History, dict[str, _Result], list[Warning]]:
        """The history after the move, each constraint's result, and the warnings."""
        weights, monitor, shared = round.weights, self._gatherer.monitor, None
        tracked: dict[str, Sampled] = {}
        after = check_weights(round, outcome, plan.sketch if plan else None, self._mover)
        results = outcome.results(round.linear)
        if plan and after is not None:
            tracked, shared, priced = self._pricer.update(
                plan, settled.sampled, settled.gradient, before, after, weights
            )
            results |= priced
        rate = max([1.0 if g.get("lr") is None else float(g["lr"]) for g in self.param_groups])
        history = self._history.after(settled.means, results, tracked, settled.visits, rate)
        history.shared, history.scaling, history.extra = shared, settled.scaling, outcome.extra

        found = {"metric": outcome.warning} if outcome.warning else {}
        found |= monitor.after_move(weights, round.t, bool(round.linear.means))
        if plan:
            found |= diagnose.check_pricing(plan, weights, self._pricer.second_pass, settled.cut)
        for name, mean in settled.means.items():
            found |= monitor.check_constraint(history, name, mean.spec, results[name])
        notes: list[Warning] = [ConstraintWarning(text) for text in history.new_warnings(found)]
        if shortfall := outcome.solution.shortfall:
            notes.append(SolverWarning(f"P_t was not solved to tolerance: {shortfall}"))
        return history, results, notes

    def _check_step(self, batch: Batch, weights: Weights) -> None:
        self._gatherer.check_layout(batch, weights)
        for group in self.param_groups:
            check_group(group)
        if "coldq" in self.param_groups[0]:
            raise ValueError(
                "a torch_coldq checkpoint was loaded into the base optimizer, which ignores the "
                "constraints' state. Call load_state_dict on what wrap returned"
            )

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only. The domain and the solver are not part of it."""
        own = {
            "algorithm": self._algorithm,
            "settings": self._settings,
            "pricing": self._pricer.options(),
            "history": self._history.to_dict(),
        }
        return packing.pack(self._torch_state_dict(), own)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """If it raises, nothing changes."""
        try:
            base, own = packing.unpack(state_dict)
            history, algorithm = self._history.parse(own["history"]), own["algorithm"]
            settings, pricer = own["settings"], self._pricer.with_options(own["pricing"])
        except (LookupError, TypeError, AttributeError, StopIteration) as error:
            raise ValueError(
                f"the state dict is damaged, so it was not loaded: {error!r}"
            ) from error
        if algorithm != self._algorithm:
            raise ValueError(f"the state dict was saved by {algorithm}, not by {self._algorithm}")
        if all(type(one).__module__.startswith("torch.optim.") for one in self._bases()):
            packing.check_shapes(base, self.param_groups)
        domains = [group.get("domain") for group in self.param_groups]
        restore = undo.keep_attributes(*self._bases(), self._history, self._history.queue)
        with undo.holding_interrupts():
            try:
                for group, domain in zip(self._load_torch_state_dict(base), domains, strict=True):
                    if domain is not None:
                        group["domain"] = domain
                self._history.load(history)
                self._gatherer.discard()
            except BaseException:
                restore()
                raise
            self._settings.update(settings)
            vars(self._pricer).update(vars(pricer))

    def __getstate__(self) -> dict[str, Any]:
        # Like torch's own optimizers, a copy leaves hooks and a scheduler's patch behind.
        return {k: v for k, v in vars(self).items() if k != "step" and not k.endswith("_hooks")}

    # What a subclass supplies, or may replace.

    def _solve(self, round: Round) -> Outcome:
        raise NotImplementedError

    def _adopt(self, params: Any, defaults: dict[str, Any]) -> None:
        super().__init__(params, defaults)

    def _needs_point(self, linear: Linearisation, domain: Domain | None) -> bool:
        """Whether `_solve` works on x_t as one vector, which then also serves to undo the move."""
        return True

    def _bases(self) -> list[torch.optim.Optimizer]:
        """The optimizers that hold `state` and `param_groups`."""
        return [self]

    def _snapshot(self, round: Round) -> undo.Undo:
        """A function that undoes what `_solve` may change, other than the weights."""
        return lambda: None

    def _idle(self) -> None:
        """A step with no constraints and no learning rate, which is no round."""

    def _torch_state_dict(self) -> dict[str, Any]:
        return super().state_dict()

    def _load_torch_state_dict(self, state_dict: dict[str, Any]) -> list[Group]:
        super().load_state_dict(state_dict)
        return self.param_groups


def check_group(group: Group) -> None:
    _check_domain(group.get("domain"))
    for name in ("lr", "power"):
        if group.get(name) is not None or (name in group and "power" in group):
            check_number(name, group[name], zero=True)  # a base may work out its own lr
