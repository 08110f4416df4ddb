"""Labelled posts for the text classifier: generated ones, or those of a CSV file."""

import csv
import io
import itertools
import random
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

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
    file: Path, text: str, label: str, columns: Sequence[str], mentions: Sequence[str]
) -> list[Post]:
    """The groups are these columns of yes and no, and then the posts that have these words."""
    posts, patterns = [], [_any_of(words) for words in mentions]
    for line, (content, *cells) in _rows(file, [text, label, *columns]):
        pairs = zip([label, *columns], cells, strict=True)
        flagged, *members = (_yes_or_no(cell, f"{file}, line {line}: {n}") for n, cell in pairs)
        content = content.replace("\xa0", " ")
        members += [int(bool(pattern.search(content))) for pattern in patterns]
        posts.append(Post(text=content, label=flagged, members=members))
    return posts


def _any_of(words: str) -> re.Pattern[str]:
    if not all(listed := [re.escape(word.strip()) for word in words.split(",")]):
        raise ValueError(f"--mentions has an empty word in {words!r}: leave no space after a comma")
    return re.compile(rf"(?<!\w)(?:{'|'.join(listed)})(?!\w)", re.IGNORECASE)


def _yes_or_no(cell: str, place: str) -> int:
    with suppress(ValueError):
        if (number := float(_ANSWERS.get(cell.lower(), cell.replace(",", ".")))) in (0, 1):
            return int(number)
    raise ValueError(f"{place} must be 1 or 0, got {cell!r}")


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
            if not any(cells := [cell.strip() for cell in row]):
                continue
            if len(cells) <= max(places) or any(cells[len(header) :]):
                raise csv.Error(f"expected {len(header)} cells, got {len(cells)}")
            yield start + 1 + rows.line_num, [cells[place] for place in places]
    except csv.Error as error:
        raise ValueError(
            f"{file}, line {start + 1 + rows.line_num}: {error}. A text that holds {delimiter!r} "
            "or a quote needs quotes around it, and its own doubled"
        ) from None
