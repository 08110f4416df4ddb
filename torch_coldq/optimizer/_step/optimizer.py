"""What all the optimizers share: taking constraints, stepping all or nothing, and saving.

`constrain` and `observe` hand each micro-batch to the `Gatherer`, which adds it to the step's
`StepInputs`. Then `step` does this:

1. `check_and_pool` checks the gradients, and pools the inputs over the ranks.
2. The algorithm's `_solve` turns a `Round` into an `Outcome`, and the weights move.
3. A copy of the `History` takes in the results, and the `Monitor` looks for trouble.
4. That copy is committed. On an error before then, the move is undone.
"""

import math
import signal
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..._core.arrays import LARGEST, fetch
from ..._core.checks import (
    SolverWarning,
    check_count,
    check_number,
    new_warnings,
)
from ..._core.reading import DEFAULT_NAME
from ..._core.signals import holding
from ..._torch.modes import full_precision
from ..._torch.protocols import ScalerAware, Scaling, is_from_torch
from ..._torch.ranks import Ranks
from ..._torch.replay import Replay
from ..._torch.threads import one_blas_thread
from ..._torch.weights import Group, Weights, is_trainable, learning_rate, not_finite
from ...constraint import Constraints
from ...domains import Domain, _check_domain
from ...evaluation._findings import Evaluation
from ...queue import VirtualQueue
from ...report import Report
from ...solvers import AutogradSolver
from ...solvers._problem import Solution, Solver, check_solver
from .._checkpoint import packing
from .._pricing.calibration import CONFIDENCE
from .._pricing.plan import Plan
from .._pricing.pricer import Pricer, guarded
from .._pricing.sampled import Sampled
from .._pricing.sketch import Sketch
from .._result import Result
from .._solving.linearisation import Linearisation
from .._solving.round import Outcome, Round
from . import undo
from .diagnose import check_pricing
from .gather import Gatherer, StepInputs
from .held_out import calibrate
from .history import History
from .pooling import check_and_pool

# This stands for x_t in a round that does not need the weights as one vector.
_NO_POINT = torch.empty(0, device="cpu")


class RoundOptimizer(ScalerAware, torch.optim.Optimizer):
    """A subclass supplies `_solve`, which plays one round of its algorithm and stores nothing.

    `_solve` sees only the exact constraints. The sampled ones' terms are already in the gradients.

    No method assigns to `self` after construction. Lightning calls them on a proxy, where the
    assignment would be lost, so all that changes lives in the gatherer, history and pricer.
    """

    _algorithm: str  # Checkpoints are marked with this name.
    _base_name = "the optimizer"  # Errors give this name to whatever takes the gradient step.
    _replays_loss = False  # If this is set, `_solve` may call the loss's closure again.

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
        self._settings = settings
        self._domain = domain
        self._solver = solver or AutogradSolver()
        self._history = History(queue=queue)
        self._pricer = pricer or Pricer()
        self._gatherer = Gatherer(self._history, self._pricer, process_group, max_constraints)
        self._init_torch_optimizer(params, defaults)
        # Refuse a bad domain or too large a model now, unless a lazy module has no shapes yet.
        trained = [p for group in self.param_groups for p in group["params"] if p.requires_grad]
        if trained and all(map(is_trainable, trained)):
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
        """The indices of an indexed constraint's costliest limits, the costliest first.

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
        """A trainer calls this with the length of the run, which sets how long easing takes."""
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
            got = type(loss).__name__
            if isinstance(loss, Tensor):
                got = f"{loss.dtype} of shape {tuple(loss.shape)}"
            raise TypeError(
                f"constrain takes the loss first, as a tensor with one number, got {got}"
            )
        return self._gatherer.add(constraints, self._gatherer.weights(self.param_groups), loss)

    @torch.compiler.disable
    def observe(self, constraints: Constraints) -> None:
        """As `constrain`, where the loss is out of reach. Call it before your `backward()`.

        Sampled constraints then cost one more backward pass in each step, and their gradient
        bypasses whatever you do to `.grad`, such as masking or clipping.

        Args:
            constraints: A tensor (meaning ≤ 0), a `Constraint`, or a dict of them by name.
        """
        self._gatherer.add(constraints, self._gatherer.weights(self.param_groups))

    def calibrate(self, evaluation: Evaluation, *, confidence: float = CONFIDENCE) -> None:
        """From now on, aim these sampled limits so that they hold on data like the held-out data.

        Call it whenever you evaluate, and in a distributed job on every rank. If it raises,
        nothing changes. Data that has calibrated can no longer give an unbiased verdict.

        Args:
            evaluation: What `evaluate` found for the model as it is now. Only its values and
                errors are used: the limits are those given in training.
            confidence: The chance that all its limits hold for the final model, on new data.
        """
        weights = self._gatherer.weights(self.param_groups)
        ranks = self._gatherer.ranks(weights)
        for warning in calibrate(evaluation, confidence, self._history, weights, ranks):
            warnings.warn(warning, stacklevel=2)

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
            replay = Replay(self.param_groups)
            loss = call_loss = None
            if constraints is not None and not callable(constraints):
                self.observe(constraints)
                constraints = None
            if closure is not None and self._replays_loss:
                loss, call_loss = replay.first(closure)
            elif closure is not None:
                with torch.enable_grad():
                    loss = closure()
            with torch.no_grad(), full_precision(replay.device), one_blas_thread():
                step_warnings = self._step(constraints, call_loss, replay, scaler)
        for warning in step_warnings:
            warnings.warn(warning, stacklevel=4)
        return loss

    def _step(
        self,
        constraints: Any,
        call_loss: Callable[[], object] | None,
        replay: Replay,
        scaler: Scaling | None,
    ) -> list[Warning]:
        """Set up the round, and play it. Returns the step's warnings."""
        history = self._history
        weights = self._gatherer.weights(self.param_groups)
        ranks = self._gatherer.ranks(weights)
        if ranks.sharded and (constraints or call_loss or type(self._solver) is not AutogradSolver):
            raise ValueError(
                "FSDP2 works with observe() or constrain(), and AutogradSolver: it cannot evaluate "
                "closures at trial points, or gather the model for CVXPY"
            )
        inputs, closure = self._gatherer.complete(constraints, replay, weights)
        inputs = check_and_pool(inputs, history.scaling, scaler, weights, ranks, self._check_step)
        if not inputs.means and all(group.get("lr") == 0 for group in self.param_groups):
            self._create_state()
            return []
        if inputs.plan and inputs.plan.base.proportional:
            inputs = inputs._replace(plan=guarded(inputs.plan, inputs.sampled, inputs.gradient))

        linear = Linearisation(inputs.exact, ranks)
        domain = weights.domain(self._domain)
        round = Round(
            t=history.rounds + 1,
            weights=weights,
            ranks=ranks,
            start=weights.read() if self._needs_point(linear, domain) else _NO_POINT,
            domain=domain,
            linear=linear,
            solver=self._solver,
            last_multipliers=history.multipliers(linear),
            closure=closure,
            call_loss=call_loss,
            exact_mask=inputs.exact_mask(),
        )
        self._gatherer.monitor.before_move(weights, round.t, bool(linear.means))
        try:
            return self._play(round, inputs)
        finally:
            replay.restore_buffers()

    def _play(self, round: Round, inputs: StepInputs) -> list[Warning]:
        """Move the weights and commit the new history, or do neither.

        An error undoes the move. A usual step takes no copy of the base optimizer's state, so once
        the base has stepped, a KeyboardInterrupt cannot undo it. The step is then finished first.
        """
        weights = round.weights
        before = inputs.plan and _sketched_weights(inputs.plan, weights, round.ranks)
        if round.start is _NO_POINT:
            undo_move = undo.keep_weights(weights)
        else:
            undo_move = partial(weights.write, round.start)
        undo_base = self._keep_base_state(round)
        outcome = recorded = None

        def finish() -> list[Warning]:
            """This can resume after an interrupt. Each part runs once, or is safe to repeat."""
            nonlocal outcome, recorded
            outcome = outcome or self._move(round, inputs)
            if outcome.solution.point is not None:
                weights.write(outcome.solution.point)
            recorded = recorded or self._record(round, inputs, outcome, before)
            history, results, step_warnings = recorded
            self._history.commit(history, results)
            self._gatherer.discard()
            return step_warnings

        with holding([signal.SIGINT]):
            try:
                return finish()
            except BaseException as error:
                too_late_to_undo = recorded or (round.base_has_stepped and not round.curved)
                if too_late_to_undo and not isinstance(error, Exception):
                    finish()
                else:
                    undo_move()
                    undo_base()
                raise

    def _move(self, round: Round, inputs: StepInputs) -> Outcome:
        """Run the algorithm on the priced gradients, and check its point."""
        weights, history, plan = round.weights, self._history, inputs.plan
        if plan and plan.idle:  # The backward pass gave a row, so there is no gradient to follow.
            solution = Solution(None, round.last_multipliers, round.linear.values)
            return Outcome(solution, history.queues(round.linear), extra=history.extra)
        gradients = None
        if inputs.term_gradient is not None:
            gradients = weights.gradients_plus(inputs.term_gradient)
        factor = plan.factor(inputs.clip_ratio) if plan else 1
        if factor != 1:
            gradients = gradients or [param.grad for param in weights.params]
            gradients = [g if g is None else g * factor for g in gradients]
        with nullcontext() if gradients is None else weights.gradients_replaced(gradients):
            outcome = self._solve(round)
        if outcome.solution.point is not None:
            with round.ranks.together() if round.ranks.sharded else nullcontext():
                weights.check_fits(outcome.solution.point)
        return outcome

    def _record(
        self, round: Round, inputs: StepInputs, outcome: Outcome, before: Any
    ) -> tuple[History, dict[str, Result], list[Warning]]:
        """The history after the move, each constraint's result, and the warnings.

        Args:
            before: The weights on the sketch before the move, if there is a plan.
        """
        weights, plan, monitor = round.weights, inputs.plan, self._gatherer.monitor
        results = outcome.results(round.linear)
        sampled: dict[str, Sampled] = {}
        shared = None
        if plan:
            after = self._check_weights(round, plan.sketch)
            sampled, shared, priced_results = self._pricer.update(
                plan, inputs.sampled, inputs.gradient, before, after, weights
            )
            results |= priced_results
        elif outcome.solution.point is None:  # A point was checked before it was written.
            self._check_weights(round, None)
        lr = max(map(learning_rate, self.param_groups))
        history = self._history.after(inputs.means, results, sampled, inputs.visits, lr)
        history.shared = shared
        history.scaling = inputs.scaling
        history.extra = outcome.extra

        found = outcome.warnings | monitor.after_move(weights, round.t, bool(round.linear.means))
        if plan:
            found |= check_pricing(plan, weights, self._pricer.second_pass, inputs.clip_ratio)
        for name, mean in inputs.means.items():
            found |= monitor.check_constraint(history, name, mean.spec, results[name])
        step_warnings, history.warned = new_warnings(found, history.warned)
        shortfall = outcome.solution.shortfall
        if shortfall:
            step_warnings.append(SolverWarning(f"P_t was not solved to tolerance: {shortfall}"))
        return history, results, step_warnings

    def _check_weights(self, round: Round, sketch: Sketch | None) -> np.ndarray:
        """Raise unless the weights are finite. Returns those on the sketch, from the same wait."""
        weights, ranks = round.weights, round.ranks
        if sketch is None:
            (norms,) = fetch([weights.norms(weights.params)])
            sketched = np.zeros(0)
        elif sketch.whole:
            (sketched,) = fetch([sketch.take(weights.params)])
            norms = abs(sketched)
        else:
            norms, sketched = fetch([weights.norms(weights.params), sketch.take(weights.params)])
        with ranks.together(sketched) if ranks.sharded else nullcontext() as meeting:
            if not norms.max() < LARGEST:
                raise not_finite(f"{self._base_name}'s step")
        return meeting.numbers if meeting else sketched

    def _check_step(self, inputs: StepInputs, weights: Weights) -> None:
        self._gatherer.check_layout(inputs, weights)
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
            history = self._history.parse(own["history"])
            algorithm, settings = own["algorithm"], own["settings"]
            pricer = self._pricer.with_options(own["pricing"])
        except (LookupError, TypeError, AttributeError, StopIteration) as error:
            raise ValueError(
                f"the state dict is damaged, so it was not loaded: {error!r}"
            ) from error
        if algorithm != self._algorithm:
            raise ValueError(f"the state dict was saved by {algorithm}, not by {self._algorithm}")
        if all(map(is_from_torch, self._bases())):
            packing.check_shapes(base, self.param_groups)
        domains = [group.get("domain") for group in self.param_groups]
        restore = undo.keep_attributes(*self._bases(), self._history, self._history.queue)
        with holding([signal.SIGINT]):
            try:
                self._load_torch_state_dict(base)
                for group, domain in zip(self.param_groups, domains, strict=True):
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

    def _solve(self, round: Round) -> Outcome:
        raise NotImplementedError

    # `Wrapper` overrides the methods below, since its base optimizer holds the groups and state.

    def _init_torch_optimizer(self, params: Any, defaults: dict[str, Any]) -> None:
        super().__init__(params, defaults)

    def _needs_point(self, linear: Linearisation, domain: Domain | None) -> bool:
        """Whether `_solve` works on x_t as one vector, which then also serves to undo the move."""
        return True

    def _bases(self) -> list[torch.optim.Optimizer]:
        """The optimizers that hold `state` and `param_groups`."""
        return [self]

    def _keep_base_state(self, round: Round) -> undo.Undo:
        """A function that undoes what `_solve` may change, other than the weights."""
        return lambda: None

    def _create_state(self) -> None:
        """Distributed checkpointing creates the state by a step with lr=0, which is no round."""

    def _torch_state_dict(self) -> dict[str, Any]:
        return super().state_dict()

    def _load_torch_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)


def check_group(group: Group) -> None:
    _check_domain(group.get("domain"))
    for name in ("lr", "power"):
        # A base optimizer may have lr=None, and work out its own. Only our groups have a power.
        if group.get(name) is not None or (name in group and "power" in group):
            check_number(name, group[name], zero=True)


def _sketched_weights(plan: Plan, weights: Weights, ranks: Ranks) -> np.ndarray:
    """The weights on the sketch, as the last step left them. They are read only if not known."""
    if plan.placed:
        return plan.shared.metric.position
    (sketched,) = fetch([plan.sketch.take(weights.params)])
    return ranks.sum(sketched) if ranks.sharded else sketched
