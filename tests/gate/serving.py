"""Generated streams, and loops that serve them."""

from collections import deque

import torch


def drifting(count, shift=1.5):
    """Calibrated logits that jump halfway and are higher in group 1, their labels, the groups."""
    groups = torch.randint(2, (count,))
    logits = 1.5 * torch.randn(count) + groups - 1 + shift * (torch.arange(count) >= count // 2)
    return logits, logits.sigmoid().bernoulli().long(), groups


def serve(gate, logits, size, delay=0, later=None, **columns):
    """What the gate returns. The columns in `later` come `delay` batches afterwards."""
    served, waiting = [], deque()
    for rows in torch.arange(len(logits)).split(size):
        known = {name: values[rows] for name, values in columns.items()}
        served.append(gate(logits[rows], **known))
        if later:
            waiting.append((rows, served[-1], known))
        if len(waiting) > delay:
            rows, old, known = waiting.popleft()
            gate.update(logits[rows], old, **known, **{k: v[rows] for k, v in later.items()})
    return torch.cat(served)


def same(first, second):
    first, second = first.state_dict(), second.state_dict()
    return list(first) == list(second) and all(
        first[key].numpy().tobytes() == second[key].numpy().tobytes() for key in first
    )
