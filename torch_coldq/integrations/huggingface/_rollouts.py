"""Turning `Limit`s into constraints, on the rollouts of TRL's `GRPOTrainer` and `RLOOTrainer`.

These trainers generate a batch of rollouts over all the ranks, and then shuffle it and cut it into
micro-batches, which they may use several times. So the figures are kept for the whole batch, and
each micro-batch says which of its rows it holds.
"""

import asyncio
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..._core.source import Source
from ..._predictions import means
from ..._predictions.population import Population, read_population
from ..._torch.private import require_private
from ..._torch.ranks import Ranks
from ...budgets import policy_mean
from ...constraint import Constraint
from .._shared import replaced
from ._limit import PER_TOKEN, EntryBounds, Limit, find_categories, make_entries

# To a type checker, the mixin is a Trainer. At run time, the user supplies that base.
if TYPE_CHECKING:
    from transformers import Trainer as _Trainer
else:
    _Trainer = object

_ROWS = "rollout_rows"  # This column of a batch numbers its rollouts among those of all the ranks.
_NEEDS = "limits= needs the GRPOTrainer or RLOOTrainer of trl 1.20 or 1.21"
# TRL has no public way to score rollouts without rewarding them, or to add to their batch.
_HOOKS = "_calculate_rewards", "_generate_and_score_completions"
_STATE = (
    "reward_funcs",
    "reward_func_names",
    "reward_processing_classes",
    "ref_model",
    "num_generations_eval",
)


class _Scored(NamedTuple):
    """This rank's prompts and rollouts, and each function's scores for those of all the ranks."""

    examples: list[dict[str, Any]]
    tokens: list[list[int]]
    scores: dict[str, Tensor]


class _FirstUse(NamedTuple):
    """A micro-batch's log-probabilities when it was first trained on, and the reference's."""

    log_probs: Tensor
    reference: Tensor | None


@dataclass
class _Generation:
    """One batch of rollouts, from all the ranks."""

    step: int  # The optimizer had taken this many steps when they were sampled.
    group_size: int  # This many consecutive rollouts share a prompt.
    figures: dict[str, Any]  # These are the figures with no gradient, by their limits' names.
    entries: dict[str, EntryBounds]
    # A micro-batch is known here by its rows.
    first_uses: dict[tuple[int, ...], _FirstUse] = field(default_factory=dict)


class _TokenFigures(NamedTuple):
    """One micro-batch, in tensors of shape (rollouts, tokens)."""

    mask: Tensor  # It is True at the tokens that the model wrote and that the loss counts.
    log_probs: Tensor
    old_log_probs: Tensor
    figures: dict[str, Tensor]  # These are the entropy and the KL, if they are limited.


class RolloutLimits(_Trainer):
    """The part of `Constrained` that serves `limits=`. Without limits, it changes nothing."""

    _rollout_limits: Mapping[str, Limit] = {}
    anchor: Any

    @property
    def _trains_a_policy(self) -> bool:
        return hasattr(self, "reward_funcs")

    def _ranks(self) -> Ranks:
        return Ranks(None, self.args.device)

    def _check_limits(self, limits: Mapping[str, Limit]) -> None:
        """Refuse what cannot work, before the trainer loads its model."""
        named = isinstance(limits, Mapping) and all(isinstance(name, str) for name in limits)
        if not (named and all(isinstance(limit, Limit) for limit in limits.values())):
            raise TypeError(f"limits must be a dict from names to Limit objects, got {limits!r}")
        if not {"GRPOTrainer", "RLOOTrainer"} & {base.__name__ for base in type(self).__mro__}:
            raise TypeError(
                "limits= is for the rollouts of GRPOTrainer and RLOOTrainer. With any other "
                "trainer, define constraints(self, model, inputs, outputs)"
            )
        require_private(super(), _HOOKS, _NEEDS)

    def _set_up_limits(self, limits: Mapping[str, Limit]) -> None:
        """Take on the limits, once the trainer has its datasets and reward functions."""
        from trl.trainer import utils

        require_private(self, _STATE, _NEEDS)
        require_private(utils, ["is_async_callable"], _NEEDS)
        held_out = self.eval_dataset
        eval_sets = held_out.values() if isinstance(held_out, dict) else [held_out]
        datasets = [data for data in (self.train_dataset, *eval_sets) if data is not None]
        self._categories = {
            name: find_categories(name, limit, datasets) for name, limit in limits.items()
        }
        self._rollout_limits = dict(limits)
        # The latest generation of training is kept under True, and that of evaluation under False.
        self._generations: dict[bool, _Generation] = {}
        self._scored: _Scored | None = None

        functions = [limit.figure for limit in limits.values() if callable(limit.figure)]
        if any(map(utils.is_async_callable, functions)) and not hasattr(self, "async_loop"):
            # TRL runs coroutines on this loop, but starts it only if a reward or a tool needs it.
            self.async_loop = asyncio.new_event_loop()
            threading.Thread(target=self.async_loop.run_forever, daemon=True).start()
        if self.args.metric_for_best_model in ("loss", "eval_loss"):
            # This is the trainer's default, but a surrogate loss says nothing of a policy's worth.
            self.args.metric_for_best_model, self.args.greater_is_better = "reward", True

    def _calculate_rewards(self, *arguments: Any, **options: Any) -> Tensor:
        """TRL calls the limits' functions along with its own, but is given only the rewards."""
        if not self._rollout_limits:
            return super()._calculate_rewards(*arguments, **options)
        functions, names = list(self.reward_funcs), list(self.reward_func_names)
        reward_count = len(functions)
        columns = {}
        for name, limit in self._rollout_limits.items():
            if callable(limit.figure):
                if limit.figure not in functions:
                    functions.append(limit.figure)
                    names.append(name)
                columns[name] = functions.index(limit.figure)
        tokenizers = [*self.reward_processing_classes, *[None] * (len(functions) - reward_count)]
        with (
            replaced(self, "reward_funcs", functions),
            replaced(self, "reward_func_names", names),
            replaced(self, "reward_processing_classes", tokenizers),
        ):
            table = super()._calculate_rewards(*arguments, **options)
        scores = {name: table[:, column] for name, column in columns.items()}
        for name, column in scores.items():
            if column.isinf().any():
                raise ValueError(f"limit {name!r}: its scores must be finite or None, got infinity")
        examples, tokens = _read_reward_arguments(*arguments, **options)
        self._scored = _Scored(examples, tokens, scores)
        return table[:, :reward_count]

    def _generate_and_score_completions(self, *arguments: Any, **options: Any) -> dict[str, Any]:
        batch = super()._generate_and_score_completions(*arguments, **options)
        if not self._rollout_limits:
            return batch
        scored = self._scored
        self._scored = None
        ranks, limits = self._ranks(), self._rollout_limits
        with ranks.together():
            scored = _check_same_rollouts(scored, batch)
            by = [limit.by for limit in limits.values() if limit.by]
            own_columns = {column: _read_column(scored.examples, column) for column in by}
        gathered = ranks.gather((_count_written_tokens(scored, batch), own_columns))
        figures: dict[str, Any] = dict(scored.scores)
        entries = {}
        for name, limit in limits.items():
            if limit.figure == "length":
                figures[name] = [length for lengths, _ in gathered for length in lengths]
            values = [v for _, columns in gathered for v in columns[limit.by]] if limit.by else []
            entries[name] = make_entries(name, limit, self._categories[name], values)
        training = self.model.training
        self._generations[training] = _Generation(
            step=self.state.global_step,
            group_size=self.num_generations if training else self.num_generations_eval,
            figures=figures,
            entries=entries,
        )
        count = len(scored.tokens)
        rows = torch.arange(count, device="cpu") + count * self.accelerator.process_index
        return batch | {_ROWS: rows}

    def _constrain_rollouts(self, inputs: dict[str, Any], loss_pass: Any) -> dict[str, Constraint]:
        """The constraints for one micro-batch of training."""
        _require_columns(inputs, _ROWS)
        generation, rows = self._generations[True], inputs[_ROWS]
        reused = tuple(rows.tolist()) in generation.first_uses
        tokens = self._read_tokens(generation, inputs, loss_pass)
        constraints = {}
        for name, limit in self._rollout_limits.items():
            if limit.figure in PER_TOKEN:
                totals = tokens.figures[limit.figure].where(tokens.mask, 0).sum(1)
                constraint = _token_mean(generation, name, limit, rows, totals, tokens.mask.sum(1))
                is_old = reused
            else:
                constraint = policy_mean(
                    tokens.log_probs,
                    generation.figures[name],
                    mask=tokens.mask,
                    old_log_probs=tokens.old_log_probs,
                    group_size=generation.group_size,
                    rows=rows,
                    **generation.entries[name]._asdict(),
                )
                # Its figure is that of the whole generation, which the first step has reported.
                is_old = self.state.global_step > generation.step
            if is_old:  # Rollouts that are used again still give a gradient, but no new evidence.
                no_samples = torch.zeros_like(constraint.value.detach())
                constraint._source = constraint._source._replace(counts=no_samples)
            constraints[name] = constraint
        return constraints

    def _evaluate_rollouts(
        self, inputs: dict[str, Any], loss_pass: Any, real: int | None
    ) -> dict[str, Constraint]:
        """The constraints on all the ranks' rollouts, since one prompt's may lie on several.

        Only this rank's first `real` rollouts count. The rest are repeats that even out the ranks.
        """
        _require_columns(inputs, _ROWS)
        generation = self._generations[False]
        tokens = self._read_tokens(generation, inputs, loss_pass)
        own = {key: values.where(tokens.mask, 0).sum(1) for key, values in tokens.figures.items()}
        own |= {"rows": inputs[_ROWS], "counts": tokens.mask.sum(1)}
        parts = self._ranks().gather({key: values[:real].cpu() for key, values in own.items()})
        joined = {key: torch.cat([part[key] for part in parts]) for key in own}
        rows = joined["rows"]
        constraints = {}
        for name, limit in self._rollout_limits.items():
            if limit.figure in PER_TOKEN:
                totals, counts = joined[limit.figure], joined["counts"]
                constraints[name] = _token_mean(generation, name, limit, rows, totals, counts)
            else:
                constraints[name] = policy_mean(
                    torch.zeros(len(rows), device="cpu"),
                    generation.figures[name],
                    group_size=generation.group_size,
                    rows=rows,
                    share=limit.share,
                    **generation.entries[name]._asdict(),
                )
        return constraints

    def _read_tokens(
        self, generation: _Generation, inputs: dict[str, Any], loss_pass: Any
    ) -> _TokenFigures:
        """Read a micro-batch's figures from the forward pass that its loss came from."""
        require_private(loss_pass.output, ["log_probs", "entropy"], _NEEDS)
        mask = (inputs["completion_mask"] * inputs.get("tool_mask", 1)) != 0
        log_probs = loss_pass.output.log_probs[:, -mask.shape[1] :].float()
        wanted = [limit.figure for limit in self._rollout_limits.values()]
        key = tuple(inputs[_ROWS].tolist())
        if key not in generation.first_uses:
            reference = self._reference_log_probs(inputs, loss_pass) if "kl" in wanted else None
            generation.first_uses[key] = _FirstUse(log_probs.detach(), reference)
        first = generation.first_uses[key]
        # RLOOTrainer does not keep these for each token, so those of the first use stand in.
        old_log_probs = inputs.get("old_per_token_logps", first.log_probs)[:, : mask.shape[1]]

        figures = {}
        if "entropy" in wanted:
            figures["entropy"] = loss_pass.output.entropy[:, -mask.shape[1] :].float()
        if first.reference is not None:
            # This is GRPO's estimate. The likelihood ratio makes its gradient that of the true KL.
            gap = (first.reference - log_probs).where(mask, 0)
            ratios = (log_probs - old_log_probs).where(mask, 0).exp()
            figures["kl"] = ratios * (gap.expm1() - gap)
        return _TokenFigures(
            mask=mask, log_probs=log_probs, old_log_probs=old_log_probs, figures=figures
        )

    def _reference_log_probs(self, inputs: dict[str, Any], loss_pass: Any) -> Tensor:
        """Unless `beta` is set, TRL has no reference model, and the anchor stands in."""
        length = inputs["completion_mask"].shape[1]
        if "ref_per_token_logps" in inputs:
            return inputs["ref_per_token_logps"][:, :length]
        reference = self.anchor if self.ref_model is None else self.ref_model
        with torch.no_grad(), self.accelerator.autocast():
            return reference(**loss_pass.options).log_probs[:, -length:]


def _require_columns(batch: dict[str, Any], *names: str) -> None:
    for name in names:
        if name not in batch:
            raise ImportError(f"the batch's {name} is missing, and the limits rely on it. {_NEEDS}")


def _read_reward_arguments(
    inputs: Any = None,
    prompts: Any = None,
    completions: Any = None,
    completion_ids_list: Any = None,
    *others: Any,
    **named: Any,
) -> tuple[Any, Any]:
    """The examples and the rollouts' tokens, from the arguments of TRL's `_calculate_rewards`."""
    if others or named or inputs is None or completion_ids_list is None:
        raise ImportError(f"_calculate_rewards has changed, and the limits rely on it. {_NEEDS}")
    return inputs, completion_ids_list


def _check_same_rollouts(scored: _Scored | None, batch: dict[str, Any]) -> _Scored:
    """Raise unless the batch holds the very rollouts that were last scored."""
    _require_columns(batch, "completion_ids", "completion_mask")
    rows = batch["completion_ids"].tolist()
    if scored is not None and len(scored.tokens) == len(rows):
        pairs = zip(rows, scored.tokens, strict=True)
        if all(row[: len(tokens)] == list(tokens) for row, tokens in pairs):
            return scored
    raise RuntimeError(
        "the batch does not hold the rollouts that were last scored, so the limits cannot be "
        "matched to them. A trainer that filters or reorders rollouts needs budgets.policy_mean in "
        "its constraints method, in place of limits="
    )


def _read_column(examples: list[dict[str, Any]], name: str) -> list[Any]:
    if any(name not in example for example in examples):
        raise KeyError(
            f"a limit is by {name!r}, but the prompts have only the columns {list(examples[0])}. "
            "Every dataset needs it, and remove_unused_columns must be False"
        )
    values = (example[name] for example in examples)
    return [value.item() if hasattr(value, "item") else value for value in values]


def _count_written_tokens(scored: _Scored, batch: dict[str, Any]) -> list[int]:
    """Each rollout's length without tools' output. The mask would miss a truncated rollout."""
    from_tools = (batch["completion_mask"] * (1 - batch.get("tool_mask", 1))).sum(1).tolist()
    return [len(tokens) - other for tokens, other in zip(scored.tokens, from_tools, strict=True)]


def _token_mean(
    generation: _Generation, name: str, limit: Limit, rows: Tensor, totals: Tensor, counts: Tensor
) -> Constraint:
    """The mean over all the tokens of some rollouts, from each rollout's total and count."""
    entries = generation.entries[name]
    members = None if entries.members is None else entries.members[rows]
    everyone = torch.ones_like(counts, dtype=torch.bool)[None]
    source = Source(clustered=generation.group_size > 1)
    layout = Population(positions=counts.shape, seen=everyone, source=source)
    # Each rollout's own mean is weighted by its number of tokens.
    population = read_population(layout, None, members, None, entries.categories, counts)
    mean = means.average((totals / counts.clamp(min=1))[None], None, everyone, population)
    kind = "kl" if limit.figure == "kl" else ""
    return means.limit(mean, kind, population.names, lower=entries.lower, upper=entries.upper)
