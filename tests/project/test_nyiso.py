"""The price reader, on small files written here in NYISO's format."""

import zipfile
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest

from examples.paper import nyiso

HEADER = ["Time Stamp", "Name", "PTID", "LBMP ($/MWHr)", "Marginal Cost Losses ($/MWHr)"]


def day(when, minutes=5):
    """(stamp, price) for one day. The price of its n-th interval is n − 3.25."""
    start, end = (
        datetime.fromisoformat(str(date.fromisoformat(when) + timedelta(n)))
        .replace(tzinfo=nyiso.NEW_YORK)
        .astimezone(UTC)
        for n in (0, 1)
    )
    step = timedelta(minutes=minutes)
    return [
        ((start + step * (n + (minutes == 5))).astimezone(nyiso.NEW_YORK), n - 3.25)
        for n in range((end - start) // step)
    ]


def write(
    path, rows, stamp="%m/%d/%Y %H:%M:%S", delimiter=",", mark=".", encoding="utf-8", title=""
):
    lines = [HEADER] + [
        [when.strftime(stamp), zone, "61757", f"{price + 100 * z:.2f}".replace(".", mark), "0"]
        for when, price in rows
        for z, zone in enumerate(nyiso.ZONES + nyiso.UNUSED)
    ]
    text = title + "\r\n".join(delimiter.join(f'"{cell}"' for cell in line) for line in lines)
    path.write_text(text + "\r\n\r\n", encoding, newline="")
    return path


def expected(count, repeat=1):
    return (np.arange(count).repeat(repeat) - 3.25)[:, None] + 100 * np.arange(10)


@pytest.mark.parametrize(
    "saved",
    [
        {},
        {"stamp": "%m/%d/%y %I:%M %p", "encoding": "utf-8-sig"},
        {"stamp": "%d.%m.%Y %H:%M", "delimiter": ";", "mark": ",", "encoding": "cp1252"},
        {
            "stamp": "%Y-%m-%dT%H:%M:%S",
            "delimiter": "\t",
            "encoding": "utf-16",
            "title": "Prices\n\n",
        },
    ],
)
def test_off_grid_stamps_and_spreadsheets(saved, tmp_path):
    rows = day("2019-02-08")
    rows[11:11] = [(rows[10][0] + timedelta(seconds=s), 999.0) for s in (20, 150)]
    prices = nyiso.read(write(tmp_path / "prices.csv", rows, **saved))
    np.testing.assert_array_equal(prices.table, expected(288))
    assert "2019-02-08 to 2019-02-08, 0 missing" in prices.description


@pytest.mark.parametrize(("when", "hours"), [("2017-03-12", 23), ("2017-11-05", 25)])
@pytest.mark.parametrize("minutes", [5, 60])
@pytest.mark.parametrize("sort", [False, True])
def test_clock_changes(when, hours, minutes, sort, tmp_path):
    rows = day(when, minutes)
    if sort:
        rows.sort(key=lambda row: row[0].replace(tzinfo=None))
    table = nyiso.read(write(tmp_path / f"{when.replace('-', '')}zone.csv", rows)).table
    np.testing.assert_array_equal(table, expected(hours * 60 // minutes, minutes // 5))


def test_a_missing_slot_takes_the_next_price(tmp_path):
    rows = day("2019-02-13")
    prices = nyiso.read(write(tmp_path / "a.csv", rows[:7] + rows[8:]))
    assert prices.table[6:9, 0].tolist() == [2.75, 4.75, 4.75] and "1 missing" in prices.description


def test_a_folder_or_zip_gives_its_longest_run_of_days(tmp_path):
    (folder := tmp_path / "days").mkdir()
    with zipfile.ZipFile(tmp_path / "month.zip", "w") as archive:
        for n in (13, 20, 21):
            archive.write(write(folder / f"{n}.csv", day(f"2017-05-{n}", 60)), f"{n}.csv")
    for path in (folder, tmp_path / "month.zip", tmp_path):
        np.testing.assert_array_equal(nyiso.read(path).table, np.tile(expected(24, 12), (2, 1)))
    assert len(nyiso.read(folder, date(2017, 5, 13)).table) == 288
    with pytest.raises(ValueError, match="no prices for 2017-05-14"):
        nyiso.read(folder, date(2017, 5, 14))
    write(folder / "real.csv", day("2017-05-22"))
    with pytest.raises(ValueError, match="mixes hourly"):
        nyiso.read(folder)


@pytest.mark.parametrize(
    ("rows", "edit", "message"),
    [
        (day("2017-05-01", 60), ("", ""), "month first and day first"),
        (day("2017-05-21")[:200], ("", ""), "over an hour"),
        (day("2017-05-21") + [(day("2017-05-21")[3][0], 1.0)], ("", ""), "two prices"),
        (day("2017-11-05")[::-1], ("", ""), "clocks go back"),
        (day("2017-05-21"), ("-3.25", "n/a"), "'n/a' is not a number"),
        (day("2017-05-21"), ("-3.25", "-3,25"), "decimal mark"),
        (day("2017-05-21"), ("CAPITL", "CAPITL."), "is not a zone"),
        (day("2017-05-21"), ("LBMP", "Price"), "headings"),
    ],
)
def test_an_unclear_file_names_the_cause(rows, edit, message, tmp_path):
    path = write(tmp_path / "prices.csv", rows)
    path.write_text(path.read_text().replace(*edit, 1))
    with pytest.raises(ValueError, match=f"prices.csv.*{message}|{message}"):
        nyiso.read(path)
