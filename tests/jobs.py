"""Checks that need a process of their own. One launch runs them all, and each is a named test."""

import gc
import json
import os
import subprocess
import sys
import traceback
from pathlib import Path

TESTS = Path(__file__).parent

# Python's default of 700 spends a quarter of the time of our imports in collecting garbage.
gc.set_threshold(100_000)


def freeze_survivors():
    """Keep what is alive now out of later garbage collections.

    Trainers ask for full collections, and each would walk all the objects of every library.
    """
    gc.collect()
    gc.freeze()


class Job:
    """Runs a script on a folder, in which it calls `record` for each check."""

    def __init__(self, script, folder):
        paths = os.pathsep.join([str(TESTS), str(TESTS.parent)])
        self.folder = folder
        self.process = subprocess.run(
            [sys.executable, script, folder],
            env=os.environ | {"PYTHONPATH": paths},
            capture_output=True,
            text=True,
            timeout=600,
        )
        lines = (line for file in folder.glob("*.jsonl") for line in file.read_text().splitlines())
        self.records = [json.loads(line) for line in lines]

    def assert_passed(self, name, processes=1):
        found = [failure for check, failure in self.records if check == name]
        assert not any(found), "\n".join(found)
        assert len(found) == processes, f"the job ended before it:\n{self.process.stderr[-4000:]}"


def record(name, check, *arguments):
    """Run one check in the job's process, and return whether it passed."""
    freeze_survivors()
    failure = ""
    try:
        check(*arguments)
    except KeyboardInterrupt:
        raise
    except BaseException:  # pytest's own failures are no Exception
        failure = traceback.format_exc()
    with (Path(sys.argv[1]) / f"{os.getpid()}.jsonl").open("a") as file:
        print(json.dumps([name, failure]), file=file)
    return not failure
