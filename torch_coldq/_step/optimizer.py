"""What all the optimizers share: taking constraints, stepping all or nothing, and saving."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._checkpoint import packing
from .._checks import ConstraintWarning, SolverWarning, check_count, check_number
from .._exact.linearisation import Linearisation
from .._exact.round import Outcome, Round
from .._findings import Evaluation
from .._reading import DEFAULT_NAME
from .._sampled.calibration import CONFIDENCE
from .._sampled.pricing import Pricing, Quote
from .._torch.protocols import ScalerAware, Scaling
from .._torch.replay import Replay, full_precision
from .._torch.threads import one_blas_thread
from .._torch.weights import Group, Weights, is_trainable
from ..constraint import _Constraints
from ..domains import _check_domain, _Domain
from ..queue import _Queues
from ..report import Report
from ..solvers import AutogradSolver
from ..solvers._problem import Solution, Solver, check_solver
from .gather import Batch, Gatherer
from .held_out import calibrate
from .history import History
from .settle import Settled, check_weights, settle, with_closure


class RoundOptimizer(ScalerAware, torch.optim.Optimizer):
    """A subclass supplies `_solve`: one round of its algorithm, which stores nothing itself.

    It sees the exact constraints. The sampled ones are in its gradients already, at their prices.

    No method assigns to `self` after construction. Lightning calls them on a proxy, where the
    assignment would be lost, so all that changes lives in the gatherer, history and pricing.
    """

    _algorithm: str  # the name in checkpoints
    _mover = "the optimizer"  # the name in errors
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
        pricing: Pricing | None = None,
        process_group: Any = None,
        max_constraints: int = 1000,
    ) -> None:
        _check_domain(domain)
        check_solver(solver)
        check_count("max_constraints", max_constraints)
        self._settings, self._domain, self._solver = settings, domain, solver or AutogradSolver()
        self._history, self._pricing = History(queue), pricing or Pricing()
        self._gatherer = Gatherer(self._history, self._pricing, process_group, max_constraints)
        self._adopt(params, defaults)
        wanted = [p for group in self.param_groups for p in group["params"] if p.requires_grad]
        if wanted and all(map(is_trainable, wanted)):
            weights = Weights(self.param_groups)
            self._solver._check_size(weights.size)
            weights.domain(domain)

    @property
    def queue(self) -> _Queues:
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
        if name not in (ledgers := self._history.ledgers):
            raise ValueError(
                f"constraint {name!r} has not been given with an index. These have: {list(ledgers)}"
            )
        return ledgers[name].costliest(check_count("count", count))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        check_group(self.defaults | param_group)
        super().add_param_group(param_group)

    @torch.compiler.disable
    def constrain(self, loss: Tensor, constraints: _Constraints) -> Tensor:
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
    def observe(self, constraints: _Constraints) -> None:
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
        ranks = self._gatherer.ranks(self._gatherer.weights(self.param_groups))
        for message in calibrate(evaluation, confidence, self._history, self._pricing, ranks):
            warnings.warn(message, ConstraintWarning, stacklevel=2)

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
        weights, pricing = self._gatherer.weights(self.param_groups), self._pricing
        ranks = self._gatherer.ranks(weights)
        if ranks.sharded and (constraints or call_loss or type(self._solver) is not AutogradSolver):
            raise ValueError(
                "FSDP2 works with observe() or constrain(), and AutogradSolver: it cannot evaluate "
                "closures at trial points, or gather the model for CVXPY"
            )
        batch, closure = with_closure(self._gatherer, constraints, replay, weights)
        batch = self._gatherer.quoted(batch, weights)
        settled = settle(batch, pricing, scaler, weights, ranks, self._check_step)
        if not batch.means and all(group.get("lr") == 0 for group in self.param_groups):
            self._idle()  # distributed checkpointing steps so, to create the state
            return []

        quote = pricing.guarded(batch.quote, settled.sampled, settled.gradient, weights)
        t, linear = self._history.rounds + 1, Linearisation(settled.exact, ranks)
        domain, before = weights.domain(self._domain), pricing.position(quote, weights, ranks)
        round = Round(
            t, weights, ranks, weights.read(), domain, linear, closure, call_loss, batch.solved()
        )
        outside = self._gatherer.outside
        outside.stepping(weights, t, bool(linear.means))
        with self._undoing(round, replay):
            outcome = self._move(round, settled, quote)
            sketch = pricing.sketch(weights) if before is not None else None
            after = check_weights(round, outcome, sketch, self._mover)
            state, standings = pricing.advance(
                quote, settled.sampled, settled.gradient, before, after, weights
            )

        pricing.commit(state, settled.scaling)
        standings |= self._history.visit(settled.visits, standings)
        self._history.rounds, self._history.extra = t, outcome.extra
        messages = self._gatherer.unheld.warnings(weights)
        messages += pricing.warnings(quote, weights, settled.cut)
        standings |= outcome.standings(linear)
        outside.stepped(weights, t, bool(linear.means))
        rate = max(1.0 if g.get("lr") is None else float(g["lr"]) for g in self.param_groups)
        messages += self._history.record(standings, settled.means, rate, outside.edited)
        notes: list[Warning] = [ConstraintWarning(message) for message in messages]
        if shortfall := outcome.solution.shortfall:
            notes.append(SolverWarning(f"P_t was not solved to tolerance: {shortfall}"))
        return notes

    def _move(self, round: Round, settled: Settled, quote: Quote | None) -> Outcome:
        """Run the algorithm on the priced gradients, and write its point."""
        weights, history = round.weights, self._history
        if quote and quote.idle:  # the pass was spent on a row, so there is no gradient to follow
            solution = Solution(None, history.multipliers(round.linear), round.linear.values)
            return Outcome(solution, history.queues(round.linear), extra=history.extra)
        gradients = None if settled.term is None else weights.gradients_plus(settled.term)
        if quote and (factor := quote.factor(settled.cut)) != 1:
            gradients = gradients or [param.grad for param in weights.params]
            gradients = [g if g is None else g * factor for g in gradients]
        with nullcontext() if gradients is None else weights.gradients_replaced(gradients):
            outcome = self._solve(round)
        if outcome.solution.point is not None:
            with round.ranks.together() if round.ranks.sharded else nullcontext():
                weights.check_fits(outcome.solution.point)
            weights.write(outcome.solution.point)
        return outcome

    def _check_step(self, batch: Batch, weights: Weights) -> None:
        self._gatherer.check_layout(batch, weights)
        for group in self.param_groups:
            check_group(group)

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

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only. The domain and the solver are not part of it."""
        own = {
            "algorithm": self._algorithm,
            "settings": self._settings,
            "history": self._history.state_dict(),
            "pricing": self._pricing.state_dict(),
        }
        return packing.pack(self._torch_state_dict(), own)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        base, own = packing.unpack(state_dict)
        if own["algorithm"] != self._algorithm:
            raise ValueError(
                f"the state dict was saved by {own['algorithm']}, not by {self._algorithm}"
            )
        domains = [group.get("domain") for group in self.param_groups]
        # torch checks its part before anything changes.
        for group, domain in zip(self._load_torch_state_dict(base), domains, strict=True):
            if domain is not None:
                group["domain"] = domain
        self._settings.update(own["settings"])
        self._history.load_state_dict(own["history"])
        self._pricing.load_state_dict(own["pricing"])
        self._gatherer.discard()

    def __getstate__(self) -> dict[str, Any]:
        # Like torch's own optimizers, a copy leaves hooks and a scheduler's patch behind.
        return {k: v for k, v in vars(self).items() if k != "step" and not k.endswith("_hooks")}

    # What a subclass supplies, or may replace.

    def _solve(self, round: Round) -> Outcome:
        raise NotImplementedError

    def _adopt(self, params: Any, defaults: dict[str, Any]) -> None:
        super().__init__(params, defaults)

    def _snapshot(self, round: Round) -> Callable[[], None]:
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
