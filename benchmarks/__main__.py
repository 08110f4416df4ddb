"""Run the benchmarks, print their tables, and save their figures in out/."""

import argparse
from collections.abc import Callable

import torch

from . import parity, quality, scale, speed

PARTS: dict[str, Callable[[], None]] = {
    "speed": speed.main,
    "scale": scale.main,
    "quality": quality.main,
    "parity": parity.main,
    "endurance": scale.endurance,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--threads", type=int, default=1, help="for torch")
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    for part in args.only:
        print(f"## {part}", flush=True)
        PARTS[part]()
