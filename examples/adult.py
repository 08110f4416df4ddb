"""The Adult census data, and the small network that the examples train on it."""

import csv
import functools
import lzma
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

COLUMNS = (
    "age workclass fnlwgt education education-num marital-status occupation relationship "
    "race sex capital-gain capital-loss hours-per-week native-country income"
).split()
NUMBERS = {"age", "education-num", "capital-gain", "capital-loss", "hours-per-week"}
SEXES = ["Female", "Male"]
TRAINING_ROWS = 22_000


class People(NamedTuple):
    features: Tensor  # numbers standardised, the rest one-hot
    income: Tensor  # 1.0 above $50,000
    long_hours: Tensor  # 1.0 above 40 hours a week
    sex: Tensor  # 0 for women, 1 for men
    race: Tensor  # 0 to 4

    def rows(self, index: Tensor | slice) -> "People":
        return People(*(column[index] for column in self))

    def batches(self, size: int) -> list["People"]:
        return [self.rows(slice(n, n + size)) for n in range(0, len(self.income), size)]

    def sample(self, size: int, generator: torch.Generator | None = None) -> "People":
        return self.rows(torch.randint(len(self.income), (size,), generator=generator))


@functools.cache
def load(fit_rows: int | None = None) -> People:
    """All 32,561 people, with numbers standardised by the first `fit_rows` of them."""
    with lzma.open(Path(__file__).parent / "data" / "adult.data.xz", "rt") as file:
        records = [row for row in csv.reader(file, skipinitialspace=True) if row]
    table = dict(zip(COLUMNS, np.array(records).T, strict=True))

    def codes(name: str) -> Tensor:
        return torch.from_numpy(np.unique(table[name], return_inverse=True)[1])

    def numbers(name: str) -> Tensor:
        return torch.from_numpy(table[name].astype(np.float32))

    def encode(name: str) -> Tensor:
        if name not in NUMBERS:
            return nn.functional.one_hot(codes(name)).float()
        column = numbers(name)[:, None]
        return (column - column[:fit_rows].mean()) / column[:fit_rows].std()

    features = torch.cat([encode(name) for name in COLUMNS if name not in ("fnlwgt", "income")], 1)
    long_hours = (numbers("hours-per-week") > 40).float()
    return People(features, codes("income").float(), long_hours, codes("sex"), codes("race"))


def split() -> tuple[People, People]:
    """The people to train on, and those held out."""
    people = load(TRAINING_ROWS)
    return people.rows(slice(TRAINING_ROWS)), people.rows(slice(TRAINING_ROWS, None))


def thirds() -> tuple[People, People, People]:
    """The people to train on, those to finish on, and those that give the verdict."""
    training, held_out = split()
    return training, held_out.rows(slice(4000)), held_out.rows(slice(4000, None))


def network(people: People) -> nn.Module:
    """One hidden layer, and one logit for each person."""
    inputs = people.features.shape[1]
    return nn.Sequential(nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, 1), nn.Flatten(0))
