"""Learn the step size by backpropagating through unrolled rounds of Algorithm 1, in batches."""

import torch
from torch import Tensor
from tqdm import trange

from torch_coldq import Box, functional

from .output import panels, print_table, save

ROUNDS, STREAMS = 30, 64


def cost(lr: Tensor, seed: int, streams: int = STREAMS) -> Tensor:
    """Mean loss plus violation on a batch of streams of noisy regressions under a moving budget."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape: int) -> Tensor:
        return torch.randn(streams, *shape, generator=generator, dtype=torch.float64)

    truth, A = 1 + normal(5) / 2, torch.ones(1, 5, dtype=torch.float64)  # All the streams share A.
    x, total, gamma = torch.zeros_like(truth), torch.zeros(()), ROUNDS / 2
    queue = torch.full((1,), gamma, dtype=torch.float64)
    for t in range(1, ROUNDS + 1):
        H = normal(4, 5)
        residual = torch.einsum("sij,sj->si", H, x - truth) + normal(4) / 2
        gradient, values = torch.einsum("sij,si->sj", H, residual), x @ A.T - 4 - normal(1) / 10
        total = total + residual.square().sum() / 2 + values.relu().sum()
        queue = functional.update_queue(queue, values, 1 / ROUNDS, gamma)
        x = functional.step(x, gradient, values, A, queue, t**0.5 / (2 * lr), domain=Box(0, 5))
    return total / ROUNDS / streams


def learn(start: float, updates: int) -> list[float]:
    log_lr = torch.tensor(start, dtype=torch.float64).log().requires_grad_()
    optimizer, path = torch.optim.Adam([log_lr], lr=0.15, betas=(0.5, 0.9)), [start]
    for seed in trange(updates):
        optimizer.zero_grad()
        cost(log_lr.exp(), seed).backward()
        optimizer.step()
        path.append(log_lr.exp().item())
    return path


def on_fresh_streams(lr: float, count: int = 1000) -> float:
    return cost(torch.tensor(lr), 10_000, count).item()


def main(updates: int = 60) -> None:
    path = learn(0.01, updates)
    ends = {"start": path[0], "learned": path[-1]}
    rows = [[name, f"{lr:.3f}", f"{on_fresh_streams(lr):.2f}"] for name, lr in ends.items()]
    print_table(["", "lr", "Cost on fresh streams"], rows)
    figure, (axis,) = panels(1)
    axis.semilogy(path)
    axis.set(xlabel="update", ylabel="lr")
    save(figure, "learn_step_size")


if __name__ == "__main__":
    main()
