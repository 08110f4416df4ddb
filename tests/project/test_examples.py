"""The examples and the benchmarks' contenders, at a small size."""

import gzip
import lzma
import sys
from dataclasses import replace

import numpy as np
import policies
import pytest
import tokenizers
import torch
import transformers
from models import bert
from reference import variable

from benchmarks import batches, budgets, methods, quality, rollouts, speed, tasks, unseen
from examples import (
    adult,
    changing_budget,
    fair_adult,
    finetune,
    language,
    learn_step_size,
    length_budget,
    sparse_autoencoder,
)
from examples.paper import __main__ as paper
from examples.paper import drift, experiments
from torch_coldq import COLDQExpertOptimizer, COLDQOptimizer, Constraint


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_fair_adult(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(sys, "argv", ["", "--steps", "60"])
    parts = [people.rows(slice(4000)) for people in adult.thirds()]
    monkeypatch.setattr(adult, "thirds", lambda: parts)
    monkeypatch.setattr(fair_adult, "BATCH", 4000)
    fair_adult.main()
    lines = capsys.readouterr().out.splitlines()
    assert any(line.startswith("bound on parity") for line in lines)
    assert float(next(line for line in lines if "COLDQ, finished" in line).split("|")[4]) < 0.06
    assert "verdict" in lines[-2] and lines[-1].startswith("parity: Female − Male")
    assert (tmp_path / "out/fair_adult.png").exists()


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
    base, tokenizer = language.base_model(None, steps=100)
    old, new = (language.windows(list(t.encode())) for t in (language.prose(), language.source()))
    ends = []
    for kind in (finetune.limited(old, 0.02), finetune.SFTTrainer):
        model = finetune.finetune(kind, base, tokenizer, new, steps=60, lr=3e-3).model
        ends.append(
            finetune.check(model, language.Text(*(t[::20] for t in old)), 0.02)["seen"].value
        )
    assert 0.005 < ends[0] < 0.028 and ends[1] > 0.06


@pytest.mark.parametrize("text", ["plain\r\ntext", "café 語"])
def test_text_files_are_read_or_refused_but_never_misread(text, tmp_path):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-32"):
        (file := tmp_path / "text").write_bytes(text.encode(encoding))
        assert language.read([file]) == text.replace("\r", "")
    for encoding in ("utf-16-le", "utf-16-be", "utf-32-le"):
        file.write_bytes(text.encode(encoding))
        with pytest.raises(ValueError, match="UTF-8"):
            language.read([file])


def test_records_and_packed_files_are_read_or_refused(tmp_path):
    lines = '{"q": "a\u2028b", "id": 7, "a": "é"}\r\n\n{"q": "c"}'.encode()
    for name, pack in (
        ("x.jsonl", bytes),
        ("x.jsonl.xz", lzma.compress),
        ("X.JSONL.GZ", gzip.compress),
    ):
        (file := tmp_path / name).write_bytes(pack(lines))
        assert language.read([file]) == "a\u2028b\né\n\nc"
        for bad in (pack(lines)[:-4], pack(b"[1]"), pack(b'{"id": "a", "turns": ["b"]}')):
            file.write_bytes(bad)
            with pytest.raises(ValueError, match=name):
                language.read([file])


def test_finetuning_takes_any_model_and_text_files(tmp_path, capsys):
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({"a": 0, "b": 1, "é": 2}, "a"))
    words.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    transformers.PreTrainedTokenizerFast(tokenizer_object=words, eos_token="a").save_pretrained(
        "model"
    )
    config = transformers.GPT2Config(vocab_size=3, n_embd=8, n_layer=1, n_head=1)
    transformers.GPT2LMHeadModel(config).save_pretrained("model")
    (tmp_path / "old.txt").write_text("a b " * 700, "utf-8-sig")
    (tmp_path / "new.txt").write_text("é b " * 700, "utf-16")
    (tmp_path / "bad.txt").write_text("é b " * 700, "cp1252")
    arguments = ["--model", "model", "--steps", "2", "--old", "old.txt", "--new"]
    finetune.main([*arguments, "new.txt"])
    assert "| COLDQ" in capsys.readouterr().out and (tmp_path / "out/finetune.png").exists()
    config.bos_token_id = config.eos_token_id = 0
    transformers.GPT2LMHeadModel(config).save_pretrained("model")
    finetune.main([*arguments, "new.txt", "--all"])
    assert "| COLDQ, own text" in capsys.readouterr().out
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


@pytest.mark.parametrize("term", [{}, {"penalty": 10}, {"kp": 10}])
def test_each_peer_is_wired_to_solve_a_simple_problem(term):
    x = variable(0.0, torch.float32)
    step = methods.lagrangian(torch.optim.SGD([x], 0.02), 0.3, slack=0.1, **term)
    for _ in range(400):
        step((x - 2) ** 2, Constraint(x, -1, 1, measured=x.detach() + 0.2))
    assert x.item() == pytest.approx(0.7, abs=0.02)


def test_the_frontier_mixes_two_settings():
    points = [tasks.Score(4, 1), tasks.Score(5, 2), tasks.Score(0, 3)]
    assert [quality.frontier(points, loss) for loss in (0, 2, 9)] == [4, 2, 0]
    assert quality.ratio(points, tasks.Score(0.5, 2), 0) == pytest.approx(4, rel=1e-4)


@pytest.mark.parametrize("name", [name for name in tasks.TASKS if name != "forgetting"])
def test_each_task_runs_under_coldq_and_under_a_peer(name):
    task = tasks.TASKS[name]()._replace(steps=10, marks=5)
    for method in (methods.coldq, next(iter(methods.peers(task).values()))):
        assert np.isfinite(tasks.run(lambda: task, method, 0)).all()


def test_the_two_timed_solvers_play_the_same_rounds():
    rounds = speed.time_varying(10, 2)
    ours, theirs = speed.with_coldq(rounds), speed.with_cvxpy(rounds)
    for _ in range(10):
        np.testing.assert_allclose(ours().detach(), theirs(), atol=1e-3)


def test_overpaid_loss_is_read_off_the_frontier():
    points = [tasks.Score(4, 1), tasks.Score(5, 2), tasks.Score(1, 4)]
    paid = [quality.overpaid(points, tasks.Score(*ours)) for ours in [(3, 3), (3, 1), (0, 9)]]
    assert paid == [0.5, 0, 0] and quality.median(points) == (4, 1)


@pytest.mark.parametrize(
    "method",
    [
        lambda base: methods.lagrangian(base, 0.3, penalty=10),
        lambda base: methods.barrier(base, init_duals=1.0),
    ],
)
def test_each_indexed_peer_is_wired_to_hold_its_own_rows(method):
    x, bounds = variable([0.0] * 4, torch.float32), torch.tensor([0.5, 1, 1.5, 9])
    step = method(torch.optim.SGD([x], 0.02))
    for _ in range(600):
        rows = torch.randperm(4)[:2]
        step(
            ((x[rows] - 2) ** 2).sum(),
            Constraint(x[rows] - bounds[rows], upper=0, index=rows, count=4),
        )
    assert x.tolist() == pytest.approx([0.5, 1, 1.5, 2], abs=0.1)


@pytest.mark.parametrize("name", unseen.BOUNDS)
def test_the_remedies_by_hand_come_near_the_limit(name):
    case = unseen.Case.of(name, 0)
    scores, reach = unseen.by_hand(case, case.train(200)), min(0.04, 0.8 * case.bound)
    sides = (replace(case, bound=case.bound + side).score(scores)[0] for side in (-reach, reach))
    assert sum(sides) == 1


def test_the_sparse_autoencoder_reaches_its_target_and_is_plotted(monkeypatch, capsys, tmp_path):
    words = dict.fromkeys(["[PAD]", "[UNK]", "[CLS]", "[SEP]", *language.prose().split()[:200]])
    transformers.BertTokenizer({word: n for n, word in enumerate(words)}).save_pretrained("tiny")
    bert("MaskedLM").save_pretrained("tiny")
    monkeypatch.setattr(sparse_autoencoder, "FEATURES", 64)
    monkeypatch.setattr(sparse_autoencoder, "in_parallel", lambda f, jobs, _: [f(*j) for j in jobs])
    options = "--model tiny --layer 1 --targets 12 --weights 0.01 --steps 400"
    sparse_autoencoder.main(options.split())
    line = next(line for line in capsys.readouterr().out.splitlines() if "COLDQ" in line)
    assert float(line.split("|")[2]) == pytest.approx(12, rel=0.1)
    assert (tmp_path / "out/sparse_autoencoder.png").exists()


def test_a_peer_is_compared_at_no_more_excess_than_ours():
    theirs = [tasks.Score(0, 4), tasks.Score(2, 2)]
    assert budgets.compared(theirs, tasks.Score(1, 3.3), slack=1) == "3 (+10%)"
    assert budgets.compared(theirs[1:], tasks.Score(0, 3), slack=1) == "unmet, by 2"


def test_the_length_budget_runs_on_any_model_and_is_plotted(capsys, tmp_path):
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({"a": 0, "b": 1, "lengthy": 2}, "a"))
    words.add_tokens(list("cdef."))
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=words, eos_token="b")
    tokenizer.save_pretrained("model")
    policies.policy().save_pretrained("model")
    length_budget.main(["--model", "model", "--steps", "2"])
    assert "| COLDQ" in capsys.readouterr().out and (tmp_path / "out/length_budget.png").exists()


@pytest.mark.parametrize("method", ["COLDQ", "PI in the reward", "PI in the advantage"])
def test_each_controller_of_rollouts_is_wired_to_hold_the_length(method, monkeypatch):
    """With no limit it ends over 100% beyond. Answering at once earns a reward of 0.6."""
    monkeypatch.setattr(rollouts, "STEPS", 150)
    reward, excess = rollouts.train(rollouts.TASKS["Length at most 3"], method, (10, 0.1), 0)
    assert reward > 0.65 and excess < 0.1


def test_the_timed_layer_solves_the_same_batch():
    given = batches.problems(8, 10, 3)
    solvers = batches.ours, batches.with_layer(10, 3, "DIFFCP")
    points = (batches.both_ways(solve, given) for solve in solvers)
    torch.testing.assert_close(*points, atol=1e-2, rtol=0)
