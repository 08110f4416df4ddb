"""Reading a CSV file that a spreadsheet may have saved again, in any locale."""

import codecs
import csv
import io
import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta

_STAMP = re.compile(
    r"(\d{1,4})[/.-](\d{1,2})[/.-](\d{1,4})"
    r"(?:[ T,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:\.0+)?)? ?([ap]m)?)?",
    re.IGNORECASE,
)


def read_columns(content: bytes, headings: Sequence[str]) -> list[list[str]]:
    """The columns whose headings start so, ignoring case, spaces and any title above them."""
    if content.startswith((b"PK", b"\xd0\xcf")):
        raise ValueError("this is a workbook: save it as CSV")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16")
    elif b"\0" in content[:2]:
        text = content.decode("utf-16-le" if content[0] else "utf-16-be")
    else:  # the cells that matter are ASCII in every other encoding, but for signs and spaces
        try:
            text = content.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = content.decode("cp1252", errors="replace")

    def places(row: list[str]) -> list[int]:
        cells = [re.sub(r"[\W_]", "", cell).lower() for cell in row]
        found = ([i for i, cell in enumerate(cells) if cell.startswith(h)] for h in headings)
        return [indices[0] for indices in found if indices]

    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        header = next((row for row in reader if len(set(places(row))) == len(headings)), None)
        if header is None:
            continue
        rows, wanted = [], places(header)
        for row in reader:
            cells = [" ".join(cell.split()) for cell in row]
            if sum(map(bool, cells)) < 2 or row == header:  # blank, a note, or the header again
                continue
            if len(cells) <= max(wanted) or any(cells[len(header) :]):
                raise ValueError(
                    f"line {reader.line_num} has {len(cells)} cells under {len(header)} headings"
                )
            rows.append([cells[index] for index in wanted])
        if not rows:
            raise ValueError("there are no rows under the headings")
        return [list(column) for column in zip(*rows, strict=True)]
    raise ValueError(f"no line has the headings {', '.join(headings)}")


def parse_numbers(cells: Sequence[str]) -> list[float]:
    """With the decimal mark that the column as a whole shows."""
    plain = [re.sub(r"[$€£' ]", "", cell).replace("−", "-") for cell in cells]
    plain = [re.sub(r"^\((.*)\)$|^(.*)-$", r"-\1\2", cell) for cell in plain]
    marks = {
        m[1] for cell in plain if (m := re.search(r"([.,])(\d{1,2}|\d{4,})(e.*)?$", cell, re.I))
    }
    unclear = next((cell for cell in plain if re.search("[.,]", cell)), None)
    if len(marks) > 1 or (not marks and unclear):
        raise ValueError(
            f"the decimal mark is ambiguous, as in {unclear!r}: save with two decimals"
        )
    mark, grouping = (",", r"\.") if marks == {","} else (".", ",")
    numbers = []
    for cell, text in zip(cells, plain, strict=True):
        text = re.sub(grouping + r"(?=\d{3}\b)", "", text).replace(mark, ".")
        if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", text, re.IGNORECASE):
            raise ValueError(f"{cell!r} is not a number")
        numbers.append(float(text))
    return numbers


def parse_stamps(cells: Sequence[str], hint: date | None) -> list[datetime]:
    """With the order of day and month that the column, or a date known to be in it, allows."""
    readings, failure = [], None
    for day_first in (False, True):
        try:
            reading = {cell: _stamp(cell, day_first) for cell in dict.fromkeys(cells)}
        except ValueError as error:
            failure = failure or error
            continue
        if reading not in readings:
            readings.append(reading)
    if failure and not readings:
        raise failure
    if len(readings) > 1:
        days = [{stamp.date() for stamp in reading.values()} for reading in readings]
        fits = [hint in found for found in days]
        if sum(fits) != 1:
            fits = [(max(found) - min(found)).days < len(found) for found in days]
        if sum(fits) != 1:
            raise ValueError(
                f"{cells[0]!r} is ambiguous between month first and day first. Start the file's "
                "name with its date, as in 20170501damlbmp_zone.csv, or write dates as 2017-05-01"
            )
        readings = [readings[fits.index(True)]]
    return [readings[0][cell] for cell in cells]


def _stamp(cell: str, day_first: bool) -> datetime:
    if re.fullmatch(r"\d{5}([.,]\d+)?", cell):  # a spreadsheet's count of days
        seconds = round(float(cell.replace(",", ".")) * 86400)
        return datetime(1899, 12, 30) + timedelta(seconds=seconds)
    if not (match := _STAMP.fullmatch(cell)):
        raise ValueError(f"{cell!r} is not a time stamp like 05/01/2017 00:05")
    year, month, day, hour, minute, second = (int(part or 0) for part in match.groups()[:6])
    if len(match[1]) < 4:
        month, day, year = (month, year, day) if day_first else (year, month, day)
    if match[7]:
        hour = hour % 12 + 12 * (match[7].lower() == "pm")
    try:
        return datetime(year + 2000 * (year < 100), month, day, hour, minute, second)
    except ValueError:
        raise ValueError(f"{cell!r} is not a valid date and time") from None
