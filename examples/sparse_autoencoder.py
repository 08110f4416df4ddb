"""A sparse autoencoder on MiniLM's activations, trained to a target L0, beside fixed penalties.

L0 is the mean number of features that are active for a token. The usual way to reach a target is
to sweep the weight of an L1 penalty. Here the same L1 norm supplies the gradient, and L0 is held.
"""

import argparse
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import transformers
from torch import Tensor, nn
from torch.nn.functional import normalize

from torch_coldq import COLDQOptimizer, Constraint

from . import language
from .output import in_parallel, panels, print_table, save

MODEL, LAYER = "sentence-transformers/all-MiniLM-L6-v2", 3
FEATURES, BATCH = 1024, 128


class Autoencoder(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.encoder = nn.Linear(width, FEATURES)
        self.directions = nn.Parameter(self.encoder.weight.detach().clone())

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The share of the variance that is left unexplained, and the features."""
        features = self.encoder(x).relu()
        return (features @ normalize(self.directions) - x).square().mean(), features


class Result(NamedTuple):
    """The first three are of the final model, on held-out tokens."""

    active: float
    unexplained: float
    dead: float  # The share of the features that are never active.
    path: list[float]  # The L0 of each training batch.


def count_active(features: Tensor) -> Tensor:
    return (features > 0).sum(1).float().mean()


@torch.no_grad()
def activations(name: str, layer: int) -> tuple[Tensor, Tensor]:
    """Each token's hidden state, for training and held out, with a mean of 0 and variance of 1."""
    model = transformers.AutoModel.from_pretrained(name, num_hidden_layers=layer)
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    tokens = tokenizer(language.prose(), add_special_tokens=False, verbose=False).input_ids
    training, held_out = (
        torch.cat([model(part).last_hidden_state.flatten(0, 1) for part in rows.split(32)])
        for rows in language.windows(tokens)
    )
    mean = training.mean(0)
    spread = (training - mean).std()
    return (training - mean) / spread, (held_out - mean) / spread


def train(data: Sequence[Tensor], steps: int, target: float | None, weight: float = 0) -> Result:
    """To a `target` L0, or else with this `weight` on the L1 norm."""
    torch.manual_seed(0)
    training, held_out = data
    model, path = Autoencoder(training.shape[1]), []
    optimizer: Any = torch.optim.Adam(model.parameters(), 2e-3)
    if target is not None:
        optimizer = COLDQOptimizer.wrap(optimizer)
    for rows in torch.randint(len(training), (steps, BATCH)):
        optimizer.zero_grad()
        loss, features = model(training[rows])
        norm, active = features.sum(1).mean(), count_active(features)
        if target is None:
            loss = loss + weight * norm
        else:
            limit = Constraint(norm, upper=target, sampled=True, measured=active)
            loss = optimizer.constrain(loss, {"L0": limit})
        loss.backward()
        optimizer.step()
        path.append(active.item())
    with torch.no_grad():
        loss, features = model(held_out)
    dead = (features.amax(0) == 0).float().mean()
    return Result(count_active(features).item(), loss.item(), dead.item(), path)


def plot(limited: dict[float, Result], penalised: dict[float, Result]) -> None:
    figure, (left, right) = panels(2)
    for results, style, label in (
        (penalised, "C0o-", "fixed L1 penalties"),
        (limited, "C1*", "COLDQ, one run for each target"),
    ):
        points = [(result.active, result.unexplained) for result in results.values()]
        left.plot(*zip(*points, strict=True), style, ms=12 if "*" in style else 5, label=label)
        for result in results.values():
            right.plot(result.path, style[:2], linewidth=0.8)
    for target in limited:
        left.axvline(target, color="black", linestyle="--", linewidth=0.8)
        right.axhline(target, color="black", linestyle="--", linewidth=0.8)
    left.set(xlabel="L0", ylabel="unexplained variance", title="Held-out tokens")
    right.set(xlabel="step", ylabel="L0", title="Training (dashed: the targets)")
    left.set_xscale("log", base=2)
    right.set_yscale("log", base=2)
    for axis in (left.xaxis, right.yaxis):
        axis.set_major_formatter("{x:g}")
    left.legend()
    save(figure, "sparse_autoencoder")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m examples.sparse_autoencoder", description=__doc__)
    parser.add_argument("--model", default=MODEL, help="a Hugging Face model's name or folder")
    parser.add_argument("--layer", type=int, default=LAYER, help="whose output is encoded")
    parser.add_argument("--targets", nargs="+", type=float, default=[16, 32, 64], help="for L0")
    parser.add_argument(
        "--weights", nargs="+", type=float, default=[0.002, 0.004, 0.008, 0.016, 0.032]
    )
    parser.add_argument("--steps", type=int, default=1500)
    args = parser.parse_args(arguments)
    data = activations(args.model, args.layer)
    settings = [(target, 0) for target in args.targets] + [(None, w) for w in args.weights]
    results = in_parallel(train, [(data, args.steps, *s) for s in settings], "training")
    rows = [
        [
            f"L1 weight {weight:g}" if target is None else f"COLDQ, L0 at most {target:g}",
            f"{result.active:.1f}",
            f"{result.unexplained:.3f}",
            f"{result.dead:.0%}",
        ]
        for (target, weight), result in zip(settings, results, strict=True)
    ]
    print_table(["Held-out tokens", "L0", "Unexplained variance", "Dead features"], rows)
    limited = dict(zip(args.targets, results, strict=False))
    plot(limited, dict(zip(args.weights, results[len(limited) :], strict=True)))


if __name__ == "__main__":
    main()
