"""`limits=` in TRL's GRPOTrainer and RLOOTrainer."""

import asyncio
import copy
import json

import pytest
import torch
import trl
from models import lora, nudge
from policies import END, A, B, made, points, policy, prompts, scripted
from training import weights

from torch_coldq import Constraint
from torch_coldq.integrations.huggingface import Constrained, Limit

pytestmark = pytest.mark.filterwarnings("ignore:You are using")
BOTH = pytest.mark.parametrize("name", ["GRPO", "RLOO"])
SHORT = {"length": Limit("length", upper=4)}


def unfinished(completion_ids, **_):
    return [ids[-1] != END for ids in completion_ids]


async def greedy_if_easy(completion_ids, level, **_):
    await asyncio.sleep(0)
    pairs = zip(completion_ids, level, strict=True)
    return [ids.count(A) > 3 if kind == "easy" else None for ids, kind in pairs]


EVERY_KIND = {
    "length": Limit("length", upper={"easy": 2, "hard": 3}, by="level"),
    "greedy": Limit(greedy_if_easy, upper=0.01, share=True),
    "entropy": Limit("entropy", lower=2, by="level"),
    "kl": Limit("kl", upper=1e-4),
}


class Rewards:
    """Keeps the rollouts that a reward function is shown."""

    def __init__(self):
        self.batches = []

    def __call__(self, completion_ids, level, **_):
        self.batches.append(list(zip(completion_ids, level, strict=True)))
        return points(completion_ids)


def late_mean(trainer, key):
    return sum(line[key] for line in trainer.state.log_history[-31:-1]) / 30


@pytest.mark.parametrize(
    ("name", "limit", "key", "low", "high", "options"),
    [
        ("GRPO", SHORT["length"], "completions/mean_length", 2.5, 4.5, {}),
        ("GRPO", Limit("entropy", lower=1), "entropy", 0.93, 1.2, {"adapter": True}),
        ("RLOO", Limit("entropy", lower=1), "entropy", 0.9, 1.2, {}),
        ("GRPO", Limit("kl", upper=0.2), "kl", 0.12, 0.25, {"adapter": True, "beta": 1e-9}),
        ("GRPO", Limit(unfinished, upper=0.1), "completions/clipped_ratio", 0, 0.25, {}),
    ],
)
def test_a_limit_holds_by_trls_own_figures(name, limit, key, low, high, options, tmp_path):
    """With no limit, every rollout has 8 tokens, the entropy is under 0.5 and the KL over 0.5."""
    options = {"max_steps": 80, "learning_rate": 2e-3, "logging_steps": 1} | options
    if options.pop("adapter", False):
        options |= {"model": lora(policy()), "learning_rate": 1e-2}
    (trainer := made(tmp_path, {"limit": limit}, name, **options)).train()
    assert low <= late_mean(trainer, key) < high
    assert late_mean(trainer, "constraints/limit/value") == pytest.approx(
        late_mean(trainer, key), rel=0.15, abs=0.05
    )
    assert late_mean(trainer, "reward") > 1.5  # It begins under 1.


def test_a_length_holds_under_rloo_on_average(tmp_path):
    """RLOO's policy commits early, so about one run in ten still swings widely at its end."""
    lengths = []
    for seed in range(3):
        options = {"max_steps": 80, "learning_rate": 2e-3, "logging_steps": 1, "seed": seed}
        (trainer := made(tmp_path, SHORT, "RLOO", **options)).train()
        lengths.append(late_mean(trainer, "completions/mean_length"))
        tracked = late_mean(trainer, "constraints/length/value")
        assert tracked == pytest.approx(lengths[-1], rel=0.15, abs=0.05)
        assert late_mean(trainer, "reward") > 1.5
    assert 2.5 < sum(lengths) / 3 < 4.5  # With no limit, every rollout has 8 tokens.


def test_a_policy_that_learns_fast_is_not_driven_to_the_other_extreme(tmp_path):
    """If the price stays high once the limit is met, answers end at once and earn nothing."""
    for seed in range(3):
        options = {"max_steps": 70, "learning_rate": 3e-3, "logging_steps": 1, "seed": seed}
        (trainer := made(tmp_path, SHORT, "RLOO", **options)).train()
        assert late_mean(trainer, "completions/mean_length") < 5
        assert late_mean(trainer, "reward") > 1.5


@BOTH
def test_limits_that_do_not_bind_change_nothing(name, tmp_path):
    loose = {
        "length": Limit("length", upper=1e3),
        "score": Limit(unfinished, lower=-1e3),
        "kl": Limit("kl", upper=1e3),
    }

    def plain(*arguments, limits, **options):
        return getattr(trl, name + "Trainer")(*arguments, **options)

    (free := made(tmp_path, None, name, kind=plain)).train()
    (limited := made(tmp_path, loose, name)).train()
    torch.testing.assert_close(weights(limited.model), weights(free.model))
    assert free.state.log_history[-1].keys() == limited.state.log_history[-1].keys()


@BOTH
def test_a_split_batch_gives_what_the_whole_gives(name, tmp_path):
    found = []
    for parts in (1, 8):  # A micro-batch then has half of a prompt's number of rollouts.
        sizes = {"per_device_train_batch_size": 32 // parts, "gradient_accumulation_steps": parts}
        trainer = made(tmp_path, EVERY_KIND, name, max_steps=4, adam_epsilon=1e-3, **sizes)
        trainer.train()
        found.append([weights(trainer.model), *(s.value for s in trainer.coldq.report().values())])
        assert trainer.coldq.report()["length"].multiplier.any()
    torch.testing.assert_close(*found, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "options", "per_token"),
    [
        ("GRPO", {"num_iterations": 4}, 2),
        ("RLOO", {"num_iterations": 2, "steps_per_generation": 2}, 4),
        ("GRPO", {"steps_per_generation": 8, "gradient_accumulation_steps": 2}, 8),
    ],
)
def test_a_reused_rollout_counts_once(name, options, per_token, tmp_path):
    """Eight steps take two generations. An entropy is measured as each part is first used."""
    limits = SHORT | {"entropy": Limit("entropy", lower=1)}
    given = {"reward_funcs": (rewards := Rewards())}
    options |= {"max_steps": 8, "per_device_train_batch_size": 8}
    (trainer := made(tmp_path, limits, name, given=given, **options)).train()
    length, entropy = (trainer.coldq._history.sampled[key].rows[0] for key in limits)
    assert length.estimate.observations == len(rewards.batches) == 2
    assert length.order.figure == pytest.approx(
        sum(len(ids) for ids, _ in rewards.batches[-1]) / len(rewards.batches[-1])
    )
    assert entropy.estimate.observations == per_token


@pytest.mark.parametrize("tools", [False, True])
def test_an_evaluation_has_the_true_figures_of_its_rollouts(tools, tmp_path):
    start, rewards = policy(), Rewards()
    given = {"reward_funcs": rewards} | ({"rollout_func": scripted} if tools else {})
    trainer = made(tmp_path, EVERY_KIND, model=copy.deepcopy(start), given=given, temperature=0.7)
    assert trainer.anchor and nudge(trainer.model)
    metrics = trainer.evaluate()

    sums = {"easy": torch.zeros(5), "hard": torch.zeros(5)}
    for ids, level in (rollout for batch in rewards.batches for rollout in batch):
        text = torch.tensor([[6 + (level == "hard"), *ids]])
        own = (text[0, 1:] != B) | (not tools)
        with torch.no_grad():
            new, old = (
                (m(text).logits[0, :-1] / 0.7).log_softmax(1) for m in (trainer.model, start)
            )
        gap = (old - new).gather(1, text[0, 1:, None])[own]
        entropy, kl = -(new.exp() * new)[own].sum(), (gap.exp() - gap - 1).sum()
        sums[level] += torch.tensor([1, own.sum(), ids.count(A) > 3, entropy, kl])
    count, length, greedy, entropy, kl = torch.stack(list(sums.values())).double().T
    expected = length / count, (greedy / count)[0], entropy / length, kl.sum() / length.sum()
    found = tuple(finding.value for finding in trainer.evaluation.values())
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-4)
    assert metrics["eval_completions/mean_length"] == pytest.approx(found[0].mean().item())
    assert metrics["eval_constraints/kl/value"] == pytest.approx(found[3].item())
    assert list(trainer.evaluation["length"].names) == ["easy", "hard"]


def test_a_tools_output_gets_no_gradient(tmp_path):
    given = {"rollout_func": scripted, "reward_funcs": lambda prompts, **_: [0.0] * len(prompts)}
    trainer, seen = made(tmp_path, EVERY_KIND, given=given, max_steps=1), []

    def watch(module, arguments, options, output):
        if torch.is_grad_enabled():
            from_tool = options["input_ids"][:, 1:] == B
            for tensor in (output.log_probs, output.entropy):
                tensor.register_hook(lambda g: seen.append((g[from_tool].any(), g.any())))

    trainer.model.register_forward_hook(watch, with_kwargs=True)
    trainer.train()
    assert not any(tool for tool, _ in seen) and sum(some for _, some in seen) >= 4


@BOTH
def test_a_truncated_rollout_that_the_loss_ignores_still_counts(name, tmp_path):
    metrics = made(tmp_path, SHORT, name, mask_truncated_completions=True).evaluate()
    assert metrics["eval_completions/clipped_ratio"] > 0.2
    length = metrics["eval_completions/mean_length"]
    assert metrics["eval_constraints/length/value"] == pytest.approx(length)


@pytest.mark.parametrize(("name", "adapter"), [("GRPO", True), ("RLOO", False)])
def test_a_resumed_run_goes_on_as_if_it_had_not_stopped(name, adapter, tmp_path):
    def trainer(folder):
        options = {"max_steps": 8, "num_iterations": 2, "save_strategy": "steps", "save_steps": 4}
        return made(folder, EVERY_KIND, name, lora(policy()) if adapter else None, **options)

    (whole := trainer(tmp_path)).train()
    (resumed := trainer(tmp_path / "again")).train(str(tmp_path / "checkpoint-4"))
    assert torch.equal(weights(resumed.model), weights(whole.model))
    assert resumed.coldq.report().scalars() == whole.coldq.report().scalars()


def test_the_best_checkpoint_has_the_most_reward_within_the_limits(tmp_path):
    """The figure is how far the weights have moved, which no price on the rollouts can change."""

    def moved_far(prompts, **_):
        moved = trainer.model.lm_head.weight.sub(start).abs().max()
        return [float(moved > 0.05)] * len(prompts)  # Adam moves a weight by 0.01 in each step.

    options = {"eval_strategy": "steps", "save_strategy": "steps", "load_best_model_at_end": True}
    options |= {"eval_steps": 2, "save_steps": 2, "max_steps": 6}
    trainer = made(tmp_path, {"far": Limit(moved_far, upper=0.5)}, **options)
    start = trainer.model.lm_head.weight.detach().clone()
    trainer.train()
    lines = [line for line in trainer.state.log_history if "eval_reward" in line][:3]
    assert [line["eval_constraints/far/value"] for line in lines] == [0, 0, 1]
    assert lines[0]["eval_reward"] < lines[1]["eval_reward"] < lines[2]["eval_reward"]
    assert trainer.state.best_model_checkpoint.endswith("checkpoint-4")
    trainer.save_model()
    (saved,) = json.loads((tmp_path / "constraints.json").read_text())["constraints"]
    assert (saved["constraint"], saved["value"], saved["upper"]) == ("far", 0, 0.5)


def test_calibrating_aims_inside_the_limits(tmp_path):
    limits = SHORT | {"never": Limit(lambda prompts, **_: [0] * len(prompts), upper=0.1)}
    options = {"eval_strategy": "steps", "eval_steps": 30, "max_steps": 60, "learning_rate": 2e-3}
    given = {"calibrate": True, "eval_dataset": prompts(96)}
    (trainer := made(tmp_path, limits, given=given, **options)).train()
    status = trainer.coldq.report()["length"]
    assert status.held_out == trainer.evaluation["length"].value and 3 < status.aim_upper < 4.4


def test_a_function_that_is_also_a_reward_is_called_once_and_a_method_adds_limits(tmp_path):
    class Both(Constrained, trl.GRPOTrainer):
        def constraints(self, model, inputs, outputs):
            return Constraint(outputs.entropy.mean(), upper=9, sampled=True)

    given = {"reward_funcs": (rewards := Rewards())}
    (trainer := made(tmp_path, {"points": Limit(rewards, upper=9)}, kind=Both, given=given)).train()
    assert len(rewards.batches) == 3 and set(trainer.coldq.report()) == {"constraint", "points"}
    with pytest.raises(ValueError, match="both have a limit named 'constraint'"):
        made(tmp_path, {"constraint": SHORT["length"]}, kind=Both).train()


@BOTH
def test_a_policy_is_not_finished(name, tmp_path):
    trainer = made(tmp_path, SHORT, name)
    for call in (
        trainer.finish,
        trainer.frontier,
        lambda: made(tmp_path, SHORT, given={"finish": True}),
    ):
        with pytest.raises(ValueError, match="finish and frontier could ruin.*calibrate"):
            call()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("lenght", 1), {}, 'must be "length"'),
        ((torch.nn.Linear(1, 1), 1), {}, "cannot be a model"),
        (("length",), {}, "no limit"),
        (("length", 5, 4), {}, "above upper"),
        (("length", {"easy": 5}, 4), {"by": "level"}, "above upper"),
        (("length", None, {"easy": 4}), {}, "needs by="),
        (("length", None, [1, 2]), {"by": "level"}, "must be a number"),
        (("length", None, float("nan")), {}, "must be a number"),
        (("kl", None, 1), {"share": True}, "share is for a function"),
        (("length", None, {"esay": 4}), {"by": "level"}, "lists 'esay'.*only.*easy"),
        (("length", None, 4), {"by": "task"}, "values of 'task' are not known"),
        (("length", None, {"easy": 4}), {"by": "task"}, "by 'task'.*only the columns"),
        ((lambda **_: [1.0], 1), {}, "'mine'.*returned 1"),
        ((lambda prompts, **_: [float("inf")] * len(prompts), 1), {}, "'mine'.*must be finite"),
    ],
)
def test_a_bad_limit_is_named_before_any_step(arguments, options, message, tmp_path):
    model = policy()
    with pytest.raises((TypeError, ValueError, KeyError), match=message):
        made(tmp_path, {"mine": Limit(*arguments, **options)}, model=model).train()
    assert torch.equal(weights(model), weights(policy()))


def test_kinds_of_prompt_in_a_stream_or_in_other_data(tmp_path):
    by_level, stream = Limit("length", upper=4, by="level"), prompts().to_iterable_dataset()
    with pytest.raises(ValueError, match="stream.*dict by value"):
        made(tmp_path, {"length": by_level}, given={"train_dataset": stream})
    only_easy = {"length": Limit("length", upper={"easy": 4}, by="level")}
    (trainer := made(tmp_path, only_easy, given={"train_dataset": stream}, max_steps=1)).train()
    assert list(trainer.coldq.report().names["length"]) == ["easy"]
    with pytest.raises(ValueError, match="no entry for 'odd'"):
        made(tmp_path, {"length": by_level}).evaluate(prompts().map(lambda _: {"level": "odd"}))


def test_what_the_limits_cannot_follow_is_refused(tmp_path, monkeypatch):
    class Filtering(trl.GRPOTrainer):
        def _generate_and_score_completions(self, inputs):
            batch = super()._generate_and_score_completions(inputs)
            return batch | {"completion_ids": batch["completion_ids"].flip(0)}

    class Dropping(trl.GRPOTrainer):
        def _prepare_inputs(self, inputs):
            return {k: v for k, v in super()._prepare_inputs(inputs).items() if k != "rollout_rows"}

    with pytest.raises(ImportError, match="rollout_rows is missing"):
        made(tmp_path, SHORT, kind=type("Mine", (Constrained, Dropping), {})).train()
    with pytest.raises(RuntimeError, match="filters or reorders"):
        made(tmp_path, SHORT, kind=type("Mine", (Constrained, Filtering), {})).train()
    with pytest.raises(TypeError, match="GRPOTrainer and RLOOTrainer"):
        type("Mine", (Constrained, trl.SFTTrainer), {})(policy(), limits=SHORT)
    with pytest.raises(TypeError, match="dict from names to Limit"):
        made(tmp_path, {"length": 4})
    trainer = made(tmp_path, SHORT)
    monkeypatch.setattr(trl.GRPOTrainer, "_compute_loss", lambda *_: torch.zeros(()))
    with pytest.raises(ImportError, match="log_probs is missing"):
        trainer.train()
    for hook in "_calculate_rewards", "_generate_and_score_completions":
        with monkeypatch.context() as patch, pytest.raises(ImportError, match=f"{hook} is missing"):
            patch.delattr(trl.GRPOTrainer, hook)
            made(tmp_path, SHORT)
