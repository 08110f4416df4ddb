"""NYISO's zonal prices as one row for each five minutes: `python -m examples.paper.nyiso PATH`."""

import bisect
import csv
import re
import sys
import zipfile
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from .spreadsheet import parse_numbers, parse_stamps, read_columns

# The paper does not say which 10 of the 11 zones it used. These are all but WEST.
ZONES = (
    "CAPITL",
    "CENTRL",
    "DUNWOD",
    "GENESE",
    "HUD VL",
    "LONGIL",
    "MHK VL",
    "MILLWD",
    "N.Y.C.",
    "NORTH",
)
UNUSED = ("WEST", "H Q", "NPX", "O H", "PJM")
NEW_YORK = ZoneInfo("America/New_York")
SLOT, HOUR = 300, 3600


class Prices(NamedTuple):
    table: np.ndarray  # slots × zones, in $/MWh; negative prices stay negative
    description: str


def read(path: Path, start: date | None = None, days: int = 10) -> Prices:
    """Up to `days` consecutive days from a CSV file, a monthly zip, or a folder of either.

    They begin at `start`, or by default where the longest run of days does.
    """
    # Each zone's price by the second at which its interval ends.
    ends: dict[str, dict[int, float]] = {zone: {} for zone in ZONES}
    kinds: dict[bool, str] = {}
    for name, content in _files(path):
        try:
            kinds[_add(name, content, ends)] = name
        except (ValueError, csv.Error) as error:
            raise ValueError(f"{name}: {error}") from None
    if not kinds:
        raise ValueError(f"{path} holds no CSV files")
    if len(kinds) > 1:
        raise ValueError(
            f"{path} mixes hourly prices ({kinds[True]}) with five-minute ones ({kinds[False]}): "
            "give a folder with one kind"
        )
    hourly = True in kinds
    chosen = _choose(
        {datetime.fromtimestamp(end - 1, NEW_YORK).date() for end in ends[ZONES[0]]}, start, days
    )
    first, last = (_midnight(day) for day in (chosen[0], chosen[-1] + timedelta(1)))
    interval = HOUR if hourly else SLOT
    grid = range(first + interval, last + 1, interval)
    table = np.array([_on_grid(zone, ends[zone], grid) for zone in ZONES]).T
    missing = sum(any(end not in prices for prices in ends.values()) for end in grid)
    return Prices(
        table.repeat(interval // SLOT, axis=0),
        f"NYISO {'hourly' if hourly else 'five-minute'} prices, {chosen[0]} to {chosen[-1]}, "
        f"{missing} missing intervals filled",
    )


def generate(days: int = 10) -> Prices:
    """A stand-in: a daily cycle, a level for each zone, and noise."""
    rng, slots = np.random.default_rng(0), np.arange(288 * days)[:, None]
    cycle = 25 - 8 * np.cos(2 * np.pi * slots / 288)
    table = cycle * rng.uniform(0.7, 1.3, len(ZONES)) + rng.normal(0, 3, (len(slots), len(ZONES)))
    return Prices(table, "generated prices, not NYISO's")


def _files(path: Path) -> Iterator[tuple[str, bytes]]:
    if not path.exists():
        raise ValueError(f"{path} does not exist")
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if file.suffix.lower() == ".zip":
            if not zipfile.is_zipfile(file):
                raise ValueError(f"{file} is not a whole zip file: download it again")
            with zipfile.ZipFile(file) as archive:
                for member in filter(_is_csv, sorted(archive.namelist())):
                    yield Path(member).name, archive.read(member)
        elif file == path or _is_csv(file.name):
            yield file.name, file.read_bytes()


def _is_csv(name: str) -> bool:
    return name.lower().endswith(".csv") and not Path(name).name.startswith((".", "~"))


def _add(name: str, content: bytes, ends: dict[str, dict[int, float]]) -> bool:
    """Add a file's prices, and return whether they are hourly."""
    table = zip(*read_columns(content, ["timestamp", "name", "lbmp"]), strict=True)
    cells, zones, numbers = [], [], []
    for cell, zone, number in table:
        if zone.upper() in ZONES + UNUSED:
            cells.append(cell)
            zones.append(zone.upper())
            numbers.append(number)
        elif re.search(r"\d", cell):  # otherwise a row of totals or units
            raise ValueError(f"{zone!r}, at {cell}, is not a zone: use NYISO's zonal files")
    dated = re.search(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d", name)
    stamps = parse_stamps(cells, date.fromisoformat(dated[0]) if dated else None)
    hourly = not any(stamp.minute for stamp in stamps)
    # A spreadsheet may drop the seconds, and so put an extra stamp on top of the one before it.
    truncated = not hourly and all(cell.count(":") < 2 for cell in cells)
    rows = list(zip(stamps, zones, parse_numbers(numbers), strict=True))
    for zone in ZONES:
        own = [(stamp, price) for stamp, label, price in rows if label == zone]
        if not own:
            raise ValueError(f"it has no prices for zone {zone}")
        previous = None
        for second, (stamp, price) in zip(_seconds([s for s, _ in own]), own, strict=True):
            # An hourly stamp starts its interval, and a real-time stamp ends it.
            stored = ends[zone].setdefault(second + HOUR * hourly, price)
            if stored != price and not (truncated and second == previous):
                raise ValueError(f"{zone} has two prices for {stamp}: {stored} and {price}")
            previous = second
    return hourly


def _seconds(stamps: list[datetime]) -> list[int]:
    """One zone's clock times as instants. In autumn, their order tells the two 1 a.m.s apart."""

    def instant(stamp: datetime, fold: bool) -> int:
        return int(stamp.replace(tzinfo=NEW_YORK, fold=fold).timestamp())

    twice = [i for i, stamp in enumerate(stamps) if instant(stamp, True) > instant(stamp, False)]
    if twice and stamps[0] > stamps[-1]:
        raise ValueError(
            f"{stamps[twice[0]]} is ambiguous, as the clocks go back: sort oldest first"
        )
    back = next((j for i, j in pairwise(twice) if stamps[j] < stamps[i]), None)
    later = {
        j for i, j in pairwise(twice) if (stamps[j] == stamps[i] if back is None else j >= back)
    }
    return [instant(stamp, index in later) for index, stamp in enumerate(stamps)]


def _choose(present: set[date], start: date | None, days: int) -> list[date]:
    def run(day: date) -> list[date]:
        following = [day + timedelta(offset) for offset in range(days)]
        return following[: next((i for i, d in enumerate(following) if d not in present), days)]

    chosen = run(start) if start else max(map(run, sorted(present)), key=len)
    if not chosen:
        raise ValueError(f"no prices for {start}: the files cover {min(present)} to {max(present)}")
    return chosen


def _midnight(day: date) -> int:
    return int(datetime.combine(day, time(), NEW_YORK).timestamp())


def _on_grid(zone: str, prices: dict[int, float], grid: range) -> list[float]:
    """The price in force as each interval ends. A missing stamp is covered by the next one."""
    stamps, column = sorted(prices), []
    for end in grid:
        stamp = stamps[min(bisect.bisect_left(stamps, end), len(stamps) - 1)]
        if abs(stamp - end) > HOUR:
            when = datetime.fromtimestamp(end, NEW_YORK)
            raise ValueError(f"{zone} lacks prices for over an hour around {when:%Y-%m-%d %H:%M}")
        column.append(prices[stamp])
    return column


if __name__ == "__main__":
    try:
        table, description = read(Path(sys.argv[1]))
    except ValueError as error:
        sys.exit(str(error))
    print(f"{description}: {len(table)} slots, mean {table.mean():.6f}, lowest {table.min()}")
