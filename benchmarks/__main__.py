"""Run the benchmarks, print their tables, and save their figures in out/."""

import argparse
import os
from collections.abc import Callable
from functools import partial

import torch

from . import (
    batches,
    budgets,
    convex,
    fresh_head,
    indexed,
    parity,
    quality,
    rollouts,
    scale,
    speed,
    streams,
    tuning,
    unseen,
)
from .tasks import TASKS

PARTS: dict[str, Callable[[], None]] = {
    "budgets": budgets.main,
    "rollouts": rollouts.main,
    "speed": speed.main,
    "exact": speed.exact,
    "batches": batches.main,
    "scale": scale.main,
    "tuning": tuning.main,
    "count": indexed.speed,
    "head": fresh_head.main,
    "convex": convex.main,
    "quality": quality.main,
    "indexed": indexed.main,
    "unseen": unseen.main,
    "streams": streams.main,
    "gate": streams.speed,
    "parity": parity.main,
    "endurance": scale.endurance,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--threads", type=int, default=1, help="for torch")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS), help="of quality")
    parser.add_argument("--seeds", type=int, default=1, help="how many, for quality and indexed")
    parser.add_argument("--half", type=int, choices=(0, 1), help="of Cooper's grid, in quality")
    args = parser.parse_args()
    if args.seeds < 1:
        parser.error("--seeds must be 1 or more")
    PARTS["quality"] = partial(quality.main, args.tasks, args.seeds, args.half)
    PARTS["indexed"] = partial(indexed.main, args.seeds)
    os.environ["OMP_NUM_THREADS"] = "1"  # for the workers, one to a core
    torch.set_num_threads(args.threads)
    for part in args.only:
        print(f"## {part}", flush=True)
        PARTS[part]()
