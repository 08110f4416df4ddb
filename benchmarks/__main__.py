"""Run the benchmarks, print their tables, and save their figures in out/."""

import argparse
import os
from collections.abc import Callable

import torch

from . import indexed, parity, quality, scale, speed, streams, tuning, unseen

PARTS: dict[str, Callable[[], None]] = {
    "speed": speed.main,
    "exact": speed.exact,
    "scale": scale.main,
    "tuning": tuning.main,
    "count": indexed.speed,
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
    args = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"  # for the workers, one to a core
    torch.set_num_threads(args.threads)
    for part in args.only:
        print(f"## {part}", flush=True)
        PARTS[part]()
