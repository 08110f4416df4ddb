"""A pretrained encoder with a new head, for 200 steps: do the limits harm what it learns?

The posts and the limits are those of examples/moderation.py. Only the encoder's last feed-forward
block and what follows it are trained, so all that comes before is computed once.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
import transformers
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from tqdm import tqdm

from examples import moderation, posts
from examples.output import print_table
from torch_coldq import COLDQOptimizer, Constraint

from .tasks import excess

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
STEPS, BATCH, LR, SEEDS, TEST = 200, 32, 5e-4, 4, 10_000
ALARMS, RECALL = 0.15, 0.5
DUAL_RATES = 0.01, 0.03, 0.1, 0.3

# What to differentiate, from the loss and the limits.
Objective = Callable[[Tensor, dict[str, Constraint]], Tensor]
Method = Callable[[torch.optim.Optimizer], tuple[torch.optim.Optimizer, Objective]]

limits = partial(moderation.limits, names=list(posts.GROUPS), alarms=ALARMS, recall=RECALL)


class Figures(NamedTuple):
    auc: float
    loss: float
    recall: float
    alarms: float  # in the group that has the most


class Top(nn.Module):
    """The end of BERT's classifier, which reads only the first token."""

    def __init__(self, encoder: Any) -> None:
        super().__init__()
        last, self.pooler = copy.deepcopy((encoder.encoder.layer[-1], encoder.pooler))
        self.widen, self.narrow = last.intermediate, last.output
        self.head = nn.Sequential(nn.Dropout(0.1), nn.Linear(encoder.config.hidden_size, 2))
        nn.init.normal_(self.head[1].get_parameter("weight"), std=encoder.config.initializer_range)
        nn.init.zeros_(self.head[1].get_parameter("bias"))

    def forward(self, hidden: Tensor) -> Tensor:
        return self.head(self.pooler(self.narrow(self.widen(hidden), hidden)))


@torch.no_grad()
def encode(encoder: Any, data: list[posts.Post]) -> dict[str, Tensor]:
    """The posts as they reach `Top`. Many have the same text."""
    texts, places = np.unique([post.text for post in data], return_inverse=True)
    tokenizer, found = transformers.AutoTokenizer.from_pretrained(MODEL), []
    block = encoder.encoder.layer[-1].intermediate
    with block.register_forward_pre_hook(lambda _, given: found.append(given[0][:, :1].clone())):
        for some in np.array_split(texts, 40):
            encoder(**tokenizer(some.tolist(), padding=True, return_tensors="pt"))
    return {
        "hidden": torch.cat(found)[places],
        "labels": torch.tensor([post.label for post in data]),
        "members": torch.tensor([post.members for post in data]),
    }


def unconstrained(base: torch.optim.Optimizer) -> tuple[torch.optim.Optimizer, Objective]:
    return base, lambda loss, _: loss


def coldq(base: torch.optim.Optimizer) -> tuple[torch.optim.Optimizer, Objective]:
    optimizer = COLDQOptimizer.wrap(base)
    return optimizer, optimizer.constrain


def lagrangian(base: torch.optim.Optimizer, rate: float) -> tuple[torch.optim.Optimizer, Objective]:
    """As it is written by hand: ascent on the measured excess, with the stand-ins' gradients."""
    multipliers = torch.zeros(len(posts.GROUPS) + 1)

    def objective(loss: Tensor, constraints: dict[str, Constraint]) -> Tensor:
        g = torch.cat([excess(constraint) for constraint in constraints.values()])
        return loss + multipliers.add_(rate * g.detach()).clamp_(min=0) @ g

    return base, objective


def run(encoder: Any, data: dict[str, Tensor], method: Method, seed: int) -> Figures:
    """One epoch with the Trainer's clipping and a linear schedule, and then the test posts."""
    torch.manual_seed(seed)
    model = Top(encoder).train()
    optimizer, objective = method(
        torch.optim.AdamW(model.parameters(), LR, weight_decay=0, fused=True)
    )
    schedule = transformers.get_linear_schedule_with_warmup(optimizer, STEPS // 20, STEPS)
    for rows in TEST + torch.randperm(STEPS * BATCH).view(STEPS, BATCH):
        batch = {name: column[rows] for name, column in data.items()}
        logits = model(batch["hidden"])
        optimizer.zero_grad()
        objective(cross_entropy(logits, batch["labels"]), limits(logits, batch)).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1)
        optimizer.step()
        schedule.step()
    return judge(model.eval(), {name: column[:TEST] for name, column in data.items()})


@torch.no_grad()
def judge(model: nn.Module, test: dict[str, Tensor]) -> Figures:
    logits, rude = model(test["hidden"]), test["labels"] == 1
    flagged = logits.argmax(1).float()
    return Figures(
        auc=roc_auc_score(rude, logits.diff()[:, 0]),
        loss=float(cross_entropy(logits, test["labels"])),
        recall=float(flagged[rude].mean()),
        alarms=max(float(flagged[~rude & group].mean()) for group in test["members"].T == 1),
    )


def main() -> None:
    encoder = transformers.AutoModel.from_pretrained(MODEL)
    data, rows = encode(encoder, posts.generate(TEST + STEPS * BATCH)), []
    methods: dict[str, Method] = {"No limits": unconstrained, "COLDQ": coldq}
    methods |= {f"Lagrangian at {rate}": partial(lagrangian, rate=rate) for rate in DUAL_RATES}
    for name, method in tqdm(methods.items(), "fresh head"):
        auc, loss, recall, alarms = np.transpose(
            [run(encoder, data, method, seed) for seed in range(SEEDS)]
        )
        columns = (auc, min), (loss, max), (recall, min), (alarms, max)
        cells = (f"{column.mean():.3f} ({worst(column):.3f})" for column, worst in columns)
        rows.append([name, *cells, f"{sum((recall >= RECALL) & (alarms <= ALARMS))} of {SEEDS}"])
    print_table(["Mean (worst seed)", "AUC", "Loss", "Recall", "Most false alarms", "Within"], rows)
