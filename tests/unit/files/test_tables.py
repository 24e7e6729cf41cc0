"""However a table is saved, it reads the same; and what is too large or broken is refused."""

import gzip
import io
import re
import zipfile
from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pytest

from tests.support.sample_files import SESSIONS, a44, save
from wattherd.domain.errors import InputError
from wattherd.domain.time import from_iso
from wattherd.files import limits
from wattherd.files.numbers import to_number
from wattherd.files.prices import read_prices
from wattherd.files.reading import ReadOptions
from wattherd.files.sessions import read_sessions
from wattherd.files.source import decode

HEADER, FIRST, SECOND = SESSIONS.splitlines()
EUROPEAN = re.sub(r"(?<=\d)\.(?=\d)", ",", SESSIONS.replace(",", ";"))
UTC = ReadOptions(timezone="UTC")


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def workbook(*sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


SAVED = {
    "byte-order mark": SESSIONS.encode("utf-8-sig"),
    "UTF-16": SESSIONS.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": SESSIONS.encode("utf-16-be"),
    "Windows-1252": SESSIONS.encode("cp1252"),
    "gzip": gzip.compress(SESSIONS.encode()),
    "zip": zipped(sessions=SESSIONS, README="about"),
    "CRLF": SESSIONS.replace("\n", "\r\n"),
    "CR": SESSIONS.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "separator line": "sep=;\n" + EUROPEAN,
    "bars": SESSIONS.replace(",", "|"),
    "quotes and spaces": "".join(
        '"' + line.replace(",", '", "') + '"\n' for line in SESSIONS.splitlines()
    ),
    "UTF-32": SESSIONS.encode("utf-32"),
    "a stray quote in a title": '12" report, "draft" one\n' + SESSIONS.replace("Oslo", '"Oslo"'),
    "titles": "Charging report\nPeriod,2024-03-01,2024-03-31\n\n" + SESSIONS,
    "group names": ",Times,,Amounts,,\n" + SESSIONS,
    "units row": f"{HEADER}\n,UTC,UTC,kWh,kW,\n{FIRST}\n{SECOND}",
    "units in cells": SESSIONS.replace("12.5", "12.5 kWh").replace("34.25", "34.25 kWh"),
    "blank rows": f"{HEADER}\n\n{FIRST}\n  \n,,,,,\n{SECOND}\n\n",
    "capitals": SESSIONS.replace(HEADER, HEADER.upper()),
    "names as words": SESSIONS.replace("energy_kwh", "Energy K Wh").replace("max_kw", "Max K W"),
    "unsorted and repeated": f"{HEADER}\n{SECOND}\n{FIRST}\n{SECOND}\n",
    "total row": SESSIONS + "Total,,,46.75,,\n",
    "trailing separators": SESSIONS.replace("\n", ",\n"),
    "code fence": f"```csv\n{SESSIONS}```\n",
    "web page": "<html><table><tr><td>"
    + SESSIONS.strip().replace(",", "</td><td>").replace("\n", "</td></tr><tr><td>")
    + "</td></tr></table>",
    "workbook": workbook([["Notes"]], [line.split(",") for line in SESSIONS.splitlines()]),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_table_reads_the_same_however_it_is_saved(way, tmp_path):
    plain = read_sessions(save(tmp_path, SESSIONS)).data
    np.testing.assert_equal(vars(read_sessions(save(tmp_path, SAVED[way])).data), vars(plain))
    assert list(plain.site) == ["Tromsø", "Oslo"]
    assert list(plain.energy_kwh) == [12.5, 34.25]


@pytest.mark.parametrize("rows", [1, 60], ids=["one by one", "by column"])
@pytest.mark.parametrize(
    "text",
    [
        "2024-03-14 17:05",
        "2024-03-14T18:05:00+01:00",
        "2024-03-14T22:35:00.000+0530",
        "2024/03/14 17:05:00+00",
        "2024-03-14 18:05 CET",
        "14.03.2024 17:05",
        "14.03.24 17.05",
        "14/3/2024 17:05:00",
        "3/14/2024 5:05:00 PM",
        "3/14/24 5:05 pm",
        "Thu, 14 Mar 2024 17:05:00 GMT",
        "14-Mar-2024 17:05",
        "March 14, 2024 5:05 PM",
        "14. März 2024, 17:05",
        "20240314T170500Z",
        "202403141705",
        "1710435900",
        "1710435900000",
        "45365.711805556",
    ],
)
def test_spellings_of_a_time(text, rows, tmp_path):
    path = save(tmp_path, "Start;Duration (h);kWh\n" + f"{text};2;5\n" * rows)
    assert list(read_sessions(path, UTC).data.arrival) == [from_iso("2024-03-14T17:05Z")] * rows


@pytest.mark.parametrize(
    ("text", "mark", "number"),
    [
        ("1.022,27", ".", 1022.27),
        ("1,022.27", ",", 1022.27),
        ("1\u202f022,27", ",", 1022.27),
        ("1'022.27", ".", 1022.27),
        ("1.022", ",", 1022),
        ("1.022", ".", 1.022),
        ("0.022", ",", 0.022),
        ("−3,5", ",", -3.5),
        ("(3.5)", ".", -3.5),
        ("3.5-", ".", -3.5),
        ("１２", ".", 12),
        ("1.5E+2", ".", 150),
        ("12abc", ".", np.nan),
        ("1,2,3", ".", np.nan),
    ],
)
def test_spellings_of_a_number(text, mark, number):
    np.testing.assert_equal(to_number(text, mark), number)


def test_a_long_file_with_decimal_commas_and_late_newcomers(tmp_path):
    rows = [
        f"{n};{1_700_000_000 - n};1700009000;{n % 7 + 1},5;s{n // 50_500}" for n in range(51_000)
    ]
    rows[-1] = "last;1600000000;1600009000;1.234,5;late"
    path = save(tmp_path, "id;start;end;kWh;site\n" + "\n".join(rows))
    sessions = read_sessions(path).data
    assert (sessions.id[0], sessions.site[0], sessions.energy_kwh[0]) == ("last", "late", 1234.5)
    assert (sessions.id[-1], sessions.site[-1], sessions.energy_kwh[-1]) == ("0", "s0", 1.5)
    assert (np.diff(sessions.arrival) > 0).all()


def test_a_long_file_is_read_in_part_yet_rows_are_compared_and_quoted_whole(tmp_path):
    rows = [f"x,{1_700_000_000 + n},1800000000,note,5,cp" for n in range(90_000_000, 90_051_000)]
    other_note, too_wide = rows[0].replace("note", "other"), rows[1] + ",7"
    text = "\n".join(["Spare,Begin,Gone,Remark,kWh,Station", *rows, rows[0], other_note, too_wide])
    found = read_sessions(save(tmp_path, text), ReadOptions(columns={"departure": "gone"})).found
    assert {group.reason: (group.lines, group.texts) for group in found.skipped_rows} == {
        "repeat_of_an_earlier_row": ([51_002], [rows[0]]),
        "more_cells_than_the_header": ([51_004], [too_wide]),
    }


def test_a_workbook_with_real_date_time_and_duration_cells(tmp_path):
    rows = [
        ["Export"],
        ["Date", "Time", "Duration", "Energy (kWh)"],
        [date(2024, 3, 4), time(17, 5), timedelta(hours=26), 10.125],
        [datetime.fromisoformat("2024-03-05"), time(0), timedelta(minutes=90), 7],
        [date(2024, 3, 6), time(9), timedelta(minutes=90), None],
    ]
    reading = read_sessions(save(tmp_path, workbook(rows), "a.xlsx"), UTC)
    assert list(reading.data.arrival) == [
        from_iso("2024-03-04T17:05Z"),
        from_iso("2024-03-05T00:00Z"),
    ]
    assert (list(reading.data.stay_hours), list(reading.data.energy_kwh)) == (
        [26, 1.5],
        [10.125, 7],
    )
    assert reading.found.skipped_rows[0].lines == [5]


def test_line_numbers_count_titles_blank_rows_and_breaks_in_cells(tmp_path):
    bad = "c,2024-03-20T18:00:00Z,never,3,11,Oslo"
    for first, line in ((FIRST, 6), (FIRST.replace("Tromsø", '"two\nlines"'), 7)):
        found = read_sessions(save(tmp_path, f"Title\n\n{HEADER}\n{first}\n\n{bad}\n")).found
        [group] = found.skipped_rows
        assert (group.reason, group.lines, group.texts) == ("no_plug_out", [line], [bad])


def test_a_row_whose_cells_have_shifted_is_not_read(tmp_path):
    reading = read_sessions(save(tmp_path, SESSIONS.replace("34.25", "34,25")))
    assert list(reading.data.id) == ["a"]
    assert reading.found.skipped == {"more_cells_than_the_header": 1}


@pytest.mark.parametrize(
    ("cell", "site"),
    [('5" bay', '5" bay'), ('bay 5"', 'bay 5"'), (' "a, ""b""" ', 'a, "b"'), ('"a" b', "a b")],
)
def test_quotes_as_people_type_them(cell, site, tmp_path):
    text = SESSIONS.replace("Tromsø", cell).replace("Oslo", '"Oslo, sentrum"')
    assert list(read_sessions(save(tmp_path, text)).data.site) == [site, "Oslo, sentrum"]


@pytest.mark.parametrize("site", ["€£", "xŁódź", "−", "xÆØÅ"])
def test_utf_8_is_never_taken_for_windows_1252(site):
    assert decode("file", f"id,site\n99,{site}\n".encode()) == (f"id,site\n99,{site}\n", None)


def test_a_sheet_that_is_not_read_is_named(tmp_path):
    book = workbook([["Sum", 46.75, 2]], [line.split(",") for line in SESSIONS.splitlines()])
    found = read_sessions(save(tmp_path, book)).found
    assert found.assumed == ["read the sheet 'Sheet2', and not 'Sheet1'"]


def test_a_short_first_row_does_not_empty_a_column(tmp_path):
    sessions = read_sessions(save(tmp_path, SESSIONS.replace(",Tromsø", ""))).data
    assert list(sessions.site) == ["", "Oslo"]


ROWS = [line.split(",") for line in SESSIONS.splitlines()]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "the file is empty"),
        (HEADER, "line 1: there are no rows"),
        (bytes(range(256)) * 9, "not a text file"),
        (gzip.compress(SESSIONS.encode())[:-20], "cut short"),
        (SESSIONS.replace("\na,", '\n"a,'), "line 2: a quotation mark is never closed"),
        ('"' * 2_000_000, "line 1: a quotation mark is never closed"),
        ('{"_items": [\n{"a": }]}', "line 2: this is not valid JSON"),
        ("[" * 100_000, "nested too deeply"),
        (workbook(ROWS, ROWS), "have the same columns"),
        (SESSIONS + "c,2104-03-14T18:30Z,2104-03-15T06:00Z,1,11,", "line 4: .*limit of 50 years"),
        ("," * 2_000_000, "line 1: the line is longer than"),
        (SESSIONS + f"{SECOND}\n" * 99 + "9" * 2_000_000, "line 103: the line is longer than"),
        ("a," * 2000 + "\n" + "1," * 2000, "more than 1,000 columns"),
    ],
    ids=lambda value: value if isinstance(value, str) and 0 < len(value) < 50 else "",
)
def test_a_broken_file_is_refused_with_its_cause(content, cause, tmp_path):
    with pytest.raises(InputError, match=f"file.csv.*{cause}"):
        read_sessions(save(tmp_path, content))


@pytest.mark.parametrize(
    "pack",
    [bytes, gzip.compress, lambda data: zipped(a=data), lambda data: zipped(a=gzip.compress(data))],
)
def test_size_is_limited_on_disk_and_unpacked(pack, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_BYTES", 10_000)
    with pytest.raises(InputError, match=r"more than the limit of 0\.01 MB"):
        read_sessions(save(tmp_path, pack(SESSIONS.encode() + b"\n" * 10_000)))


def test_a_sheet_with_a_cell_far_away_is_refused_before_it_is_laid_out(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = "id", 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(InputError, match="spans more than"):
        read_sessions(tmp_path / "far.xlsx")


def test_xml_entities_are_not_expanded(tmp_path):
    declared = a44("&word;").replace("\n", '\n<!DOCTYPE a [<!ENTITY word "text">]>', 1)
    with pytest.raises(InputError, match="entities is refused"):
        read_prices(save(tmp_path, declared))


def test_a_missing_file_and_an_empty_folder_are_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: No such file"):
        read_sessions(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="holds no data files"):
        read_prices(tmp_path)
