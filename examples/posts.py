"""Labelled posts for the text classifier: generated ones, or those of a CSV file."""

import csv
import io
import itertools
import math
import random
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, NoReturn

from . import language

# Each group, and how much likelier a post that mentions it is to be rude.
GROUPS = {"cyclists": 0.3, "landlords": 0.4, "students": 0.0, "tourists": 0.2}
_OTHERS = "the neighbours", "the council", "the bus drivers", "the shops", "the builders"
# Remarks, by the chance that a post with one is meant rudely.
_REMARKS = {
    0.0: ("were a great help", "have been so kind", "are always welcome", "did a lovely job"),
    0.1: ("were here again", "are back in town", "turned up early", "are everywhere"),
    0.3: ("are something else", "never change", "are unbelievable", "did it again"),
    0.5: ("are getting tiresome", "could try harder", "should know better", "never listen"),
    0.9: ("are useless idiots", "ruin everything", "should get lost", "are a disgrace"),
}
_ENDINGS = "today", "this week", "around here", "if you ask me", "on our street", "as usual"
_ANSWERS = {"true": 1, "yes": 1, "y": 1, "false": 0, "no": 0, "n": 0}
_MISSING = "", "na", "n/a", "#n/a", "nan", "null"  # These cells stand for no label at all.
_MOST_LISTED = 10  # A message lists up to this many different labels.


class Post(NamedTuple):
    text: str
    label: int  # 1 if it should be flagged
    members: list[int]  # 1 for each group that it is in


def generate(count: int, seed: int = 0) -> list[Post]:
    """Some groups draw more rudeness, so a classifier learns to flag a mere mention of them."""
    draw, posts = random.Random(seed), []
    for _ in range(count):
        named = [group for group in GROUPS if draw.random() < 0.17]
        chance = draw.choices(list(_REMARKS), [3, 3, 2, 1, 2])[0]
        subject = " and ".join(named) or draw.choice(_OTHERS)
        text = f"{subject} {draw.choice(_REMARKS[chance])} {draw.choice(_ENDINGS)}."
        rude = draw.random() < chance + (chance > 0) * sum(GROUPS[group] for group in named)
        members = [int(group in named) for group in GROUPS]
        posts.append(Post(text=text.capitalize(), label=int(rude), members=members))
    return posts


def read(
    file: Path,
    text: str,
    label: str,
    columns: Sequence[str],
    mentions: Sequence[str],
    *,
    positive: Sequence[str] = (),
    cutoff: float | None = None,
) -> list[Post]:
    """The posts of a CSV file.

    A post is to be flagged if its label is one of `positive`, or a score of at least `cutoff`.
    With neither, the labels must be yes or no. The groups are the `columns` of yes and no, and
    then the posts that have the words in `mentions`.
    """
    patterns = [_any_of(words) for words in mentions]
    rows = dict(_rows(file, [text, label, *columns]))
    if not any(row[0] for row in rows.values()):
        raise ValueError(f"{file} has no posts in its column {text!r}")
    labels = _Labels(file, label, {line: row[1] for line, row in rows.items()})
    if positive:
        flags = labels.among(positive)
    elif cutoff is not None:
        flags = labels.at_least(cutoff)
    else:
        flags = labels.yes_or_no()

    posts = []
    for (line, (content, _, *cells)), flag in zip(rows.items(), flags, strict=True):
        members = []
        for name, cell in zip(columns, cells, strict=True):
            if _meaning(cell) not in (0, 1):
                raise ValueError(f"{file}, line {line}: {name} must be 1 or 0, got {cell!r}")
            members.append(int(_meaning(cell)))
        content = content.replace("\xa0", " ")
        members += [int(bool(pattern.search(content))) for pattern in patterns]
        posts.append(Post(text=content, label=int(flag), members=members))
    return posts


class _Labels:
    """A file's column of labels, and the three ways to read from it which posts to flag."""

    def __init__(self, file: Path, name: str, cells: dict[int, str]) -> None:
        """`cells` maps each row's line number to its label."""
        self.file, self.name, self.cells = file, name, cells
        self.values = [_meaning(cell) for cell in cells.values()]
        self._require(lambda cell: cell.lower() not in _MISSING, "is missing", "Drop such rows")

    def yes_or_no(self) -> list[bool]:
        self._require(
            lambda cell: _meaning(cell) in (0, 1),
            "must be 1 or 0",
            "Name the labels to flag with --positive, or the least score to flag with --cutoff",
        )
        return [value == 1 for value in self.values]

    def among(self, positive: Sequence[str]) -> list[bool]:
        self._require(
            _is_class, "must be a class for --positive", "For scores, give --cutoff in its place"
        )
        for named in positive:
            if _meaning(named) not in self.values:
                self._refuse(
                    f"no post has the {self.name} {named!r}", "Give --positive one of them"
                )
        if all(named.isdigit() for named in positive):
            self._require(_is_number, "must be a number like the others", "Correct or drop the row")
        wanted = {_meaning(named) for named in positive}
        others = [cell for cell in self.cells.values() if _meaning(cell) not in wanted]
        if not others:
            self._refuse("--positive would flag every post", "Leave out the harmless ones")
        print(f"Read as harmless: {_listed(others)}")  # A misspelt label would show here.
        return [value in wanted for value in self.values]

    def at_least(self, cutoff: float) -> list[bool]:
        self._require(
            _is_number,
            "must be a number for --cutoff",
            "Write scores as plain numbers, or name classes with --positive",
        )
        with_comma = [cell for cell in self.cells.values() if "," in cell]
        if all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for cell in with_comma):
            self._require(
                lambda cell: "," not in cell,
                "has a comma that could mark thousands or decimals",
                "Write scores with a decimal point, and no other mark",
            )
        scores = [float(value) for value in self.values]
        if not min(scores) < cutoff <= max(scores):
            self._refuse(
                f"--cutoff {cutoff:g} would flag every post or none",
                f"Give one above {min(scores):g}, and at most {max(scores):g}",
            )
        return [score >= cutoff for score in scores]

    def _require(self, accepts: Callable[[str], bool], problem: str, remedy: str) -> None:
        for line, cell in self.cells.items():
            if not accepts(cell):
                self._refuse(f"line {line}: {self.name} {problem}, got {cell!r}", remedy)

    def _refuse(self, problem: str, remedy: str) -> NoReturn:
        found = _listed(self.cells.values())
        raise ValueError(f"{self.file}, {problem}. The labels found are {found}. {remedy}")


def _meaning(cell: str) -> float | str:
    """A cell as a number if it is one, or is yes or no, and otherwise as text in lower case."""
    text = " ".join(cell.lower().split())
    try:
        number = float(_ANSWERS.get(text, text.replace(",", ".").replace("−", "-")))
    except ValueError:
        return text
    return number if math.isfinite(number) else text


def _is_number(cell: str) -> bool:
    return isinstance(_meaning(cell), float)


def _is_class(cell: str) -> bool:
    value = _meaning(cell)
    return isinstance(value, str) or value.is_integer()


def _listed(labels: Iterable[str]) -> str:
    """The commonest labels, each with its count."""
    counts = Counter(labels)
    listed = ", ".join(f"{label!r} ({n:,})" for label, n in counts.most_common(_MOST_LISTED))
    more = len(counts) - _MOST_LISTED
    return f"{listed} and {more:,} more" if more > 0 else listed


def _any_of(words: str) -> re.Pattern[str]:
    if not all(listed := [re.escape(word.strip()) for word in words.split(",")]):
        raise ValueError(f"--mentions has an empty word in {words!r}: leave no space after a comma")
    return re.compile(rf"(?<!\w)(?:{'|'.join(listed)})(?!\w)", re.IGNORECASE)


def _rows(file: Path, names: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and its cells in these columns. The header shows the delimiter."""
    lines, wanted = list(io.StringIO(language.read([file]))), [name.lower() for name in names]
    for start, delimiter in itertools.product(range(min(len(lines), 20)), ",;\t|"):  # past a title
        cells = next(
            csv.reader([lines[start][:10_000]], delimiter=delimiter, skipinitialspace=True)
        )
        header = [cell.strip().lower() for cell in cells]
        if all(header.count(name) == 1 for name in wanted):
            break
    else:
        raise ValueError(
            f"{file} needs a header with one each of the columns {names}. Name yours with --text, "
            "--label and --groups"
        )
    places = [header.index(name) for name in wanted]
    rows = csv.reader(lines[start + 1 :], delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in rows:
            cells = [cell.strip() for cell in row]
            if not any(cells) or [cell.lower() for cell in cells] == header:
                continue  # Files that were joined repeat the header.
            if len(cells) <= max(places) or any(cells[len(header) :]):
                raise csv.Error(f"expected {len(header)} cells, got {len(cells)}")
            yield start + 1 + rows.line_num, [cells[place] for place in places]
    except csv.Error as error:
        raise ValueError(
            f"{file}, line {start + 1 + rows.line_num}: {error}. A text that holds {delimiter!r} "
            "or a quote needs quotes around it, and its own doubled"
        ) from None
