"""The examples and the benchmarks' contenders, at a small size."""

import sys

import numpy as np
import pytest
import tokenizers
import torch
import transformers
from reference import variable

from benchmarks import methods, speed
from examples import changing_budget, fair_adult, finetune, language, learn_step_size
from examples.paper import __main__ as paper
from examples.paper import drift, experiments
from torch_coldq import COLDQExpertOptimizer, COLDQOptimizer, Constraint


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_fair_adult(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(sys, "argv", ["", "--steps", "60"])
    fair_adult.main()
    assert "| COLDQ" in capsys.readouterr().out and (tmp_path / "out/fair_adult.png").exists()


def test_each_new_budget_is_met():
    ends = changing_budget.run(period=60)[59::60]
    assert ends[1:].tolist() == pytest.approx(changing_budget.BUDGETS[1:], abs=0.02)


def test_the_learned_step_size_beats_its_start_on_fresh_streams():
    start, *_, learned = learn_step_size.learn(0.01, 15)
    assert (
        learn_step_size.on_fresh_streams(learned, 4)
        < learn_step_size.on_fresh_streams(start, 4) / 2
    )


def test_finetuning_keeps_to_its_limit():
    base, encode = language.base_model(None, steps=100)
    old, new = (language.windows(encode(text)) for text in (language.prose(), language.source()))
    ends = []
    for method in (finetune.coldq, lambda base: finetune.fixed_penalty(base, 0)):
        *_, model = finetune.finetune(base, old, new, method, bound=0.02, steps=50)
        ends.append(finetune.evaluate(model, old.training, new.held_out[:32])[1])
    assert ends[0] < 0.035 and ends[1] > 0.07


def test_finetuning_takes_any_model_and_text_files(tmp_path, capsys):
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({"a": 0, "b": 1, "é": 2}, "a"))
    words.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    transformers.PreTrainedTokenizerFast(tokenizer_object=words).save_pretrained("model")
    config = transformers.GPT2Config(vocab_size=3, n_embd=8, n_layer=1, n_head=1)
    transformers.GPT2LMHeadModel(config).save_pretrained("model")
    (tmp_path / "old.txt").write_text("a b " * 700, "utf-8-sig")
    (tmp_path / "new.txt").write_text("é b " * 700, "utf-16")
    (tmp_path / "bad.txt").write_text("é b " * 700, "cp1252")
    arguments = ["--model", "model", "--steps", "2", "--old", "old.txt", "--new"]
    finetune.main([*arguments, "new.txt"])
    assert "| COLDQ" in capsys.readouterr().out and (tmp_path / "out/finetune.png").exists()
    with pytest.raises(SystemExit):
        finetune.main([*arguments, "bad.txt"])
    assert "bad.txt is not UTF-8" in capsys.readouterr().err


def test_the_paper_runs_and_says_that_its_prices_are_generated(monkeypatch, capsys, tmp_path):
    for module in (paper, drift):
        monkeypatch.setattr(module, "in_parallel", lambda f, jobs, _: [f(*job) for job in jobs])
    monkeypatch.setattr(sys, "argv", ["", "--seeds", "1", "--horizon", "64"])
    paper.main()
    assert "generated prices" in capsys.readouterr().out
    assert len(list(tmp_path.glob("out/*.png"))) == 5


def test_recoo_violates_more_only_at_its_larger_step():
    experiment = experiments.experiments(600, np.ones((1, 10)))["time-varying"]
    coldq, larger, equal = (
        experiments.run(experiment, name, 0)[:, 1:].clip(0).sum()
        for name in ("COLDQ", "RECOO", "RECOO, equal step")
    )
    assert larger > 1.4 * coldq and equal == pytest.approx(coldq, rel=0.1)


def test_experts_beat_the_worst_step_size():
    def worst(params, **options):
        return COLDQOptimizer(params, lr=4, **options)

    experts, alone = (
        drift.measure(make, True, 100, 0)[0] for make in (COLDQExpertOptimizer, worst)
    )
    assert experts < alone / 2


@pytest.mark.parametrize(
    ("peer", "setting"),
    [
        ("Cooper", "lr 0.3, penalty 10"),
        ("Cooper νPI", "lr 0.3, kp 10"),
        ("ALM", "lr 0.3, penalty 10"),
        ("fixed penalty", "weight 100, power 2"),
    ],
)
def test_each_peer_is_wired_to_solve_a_simple_problem(peer, setting):
    x = variable(0.0, torch.float32)
    step = methods.PEERS[peer][setting](torch.optim.SGD([x], 0.005))
    for _ in range(500):
        step((x - 2) ** 2, Constraint(x, -1, 1, weight=1))
    assert x.item() == pytest.approx(1, abs=0.02)


def test_the_two_timed_solvers_play_the_same_rounds():
    rounds = speed.time_varying(10, 2)
    ours, theirs = speed.with_coldq(rounds), speed.with_cvxpy(rounds)
    for _ in range(10):
        np.testing.assert_allclose(ours().detach(), theirs(), atol=1e-3)
