"""The example and the benchmark of streams, at a small size."""

import pytest

from benchmarks import streams
from examples import daily_calls


def test_the_example_spends_each_days_cap(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(daily_calls, "BATCH", 200)
    daily_calls.main(days=3)
    gate = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("| gate"))
    assert "0 of 3" in gate and "100%" in gate and (tmp_path / "out/daily_calls.png").exists()


@pytest.mark.parametrize("number", [1, 5, 6, 9])
def test_the_benchmarks_methods_all_keep_near_their_limit(number):
    task = streams.TASKS[number]
    found = streams.run(task, seed=0, count=1200)
    for name, settings in found.items():
        assert min(stream for stream, _, _ in settings) <= (0 if task.period else 0.1), name
    assert len(streams.summarise(task, [found])) == (7 if task.period else 6)
