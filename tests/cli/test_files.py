"""One table in the forms in which people save it."""

import csv
import datetime
import gzip
import io

import numpy as np
import openpyxl
import polars as pl
import pytest
from numpy.testing import assert_allclose

from jaxopt_lite.cli import table

CLEAN = (
    "well,x,y\n007,0,1.5\n007,1,3.5\n007,2,5.5\nNA,0,-1\nNA,1,-0.5\nNA,2,0\né,0,0\né,1,1000.5\n"
    "é,2,2001\n"
)
LINE = ("fit", "data", "y ~ a*x + b", "--by", "well")


def typed(text):
    def cell(text):
        try:
            return text if text.startswith("00") else float(text)
        except ValueError:
            return text

    return [list(map(cell, row)) for row in csv.reader(io.StringIO(text))]


def workbook(*texts):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for text in texts:
        sheet = book.create_sheet()
        for row in typed(text):
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def parquet(text):
    pl.read_csv(text.encode()).write_parquet(file := io.BytesIO())
    return file.getvalue()


def continental(text):
    return text.replace(",", ";").replace(".", ",")


FORMS = {
    "clean": str,
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",", "   "),
    "a mark and CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "CR alone": lambda text: text.replace("\n", "\r"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Windows": lambda text: text.encode("cp1252"),
    "decimal commas": continental,
    "a title": lambda text: f"Run of 3 May, by x and y\n\nsep=,\n{text}",
    "blank rows": lambda text: text.replace("\n", "\n\n,,\n"),
    "stray spaces": lambda text: text.replace(",", " ,\u00a0").replace("\n", " \n"),
    "capitals": lambda text: text[: text.index("\n")].upper() + text[text.index("\n") :],
    "trailing commas": lambda text: text.replace("\n", ",,\n"),
    "a remark": lambda text: f"{text}# exported, by hand\nThe end\n",
    "xlsx": lambda text: workbook("Notes\n", f"A title\n\n{text}"),
    "Parquet": parquet,
}
OF_THIS_TABLE = {
    "thousands": lambda text: continental(text).replace("1000", "1.000").replace("2001", "2 001"),
    "quoted": lambda text: text.replace("1000.5", '"1,000.5"').replace("007", ' "007"'),
    "gaps": lambda text: f"{text}007,3,NA\n007,4,\né,n/a,7\n007,5\n",
    "a repeated header": lambda text: text.replace("NA,0", "well,x,y\nNA,0"),
    "a letter and its accent apart": lambda text: text.replace("é", "e\u0301", 1),
    "from NumPy": lambda text: "# " + text.replace(",", " "),
    "from R": lambda text: text.replace(",", " ").replace("\n", '\n"1" ', 9),
    "a minus sign": lambda text: text.replace("-", "\u2212"),
}


@pytest.mark.parametrize("form", [*FORMS, *OF_THIS_TABLE])
def test_each_form_gives_the_lines(run, form):
    found = run(*LINE, data=(FORMS | OF_THIS_TABLE)[form](CLEAN))
    assert found.code == 0, found.err
    assert [next(iter(row.values())) for row in found.rows] == ["007", "NA", "é"]
    assert_allclose(
        [found.column("a"), found.column("b")], [[2, 0.5, 1000.5], [1.5, -1, 0]], atol=1e-9
    )


@pytest.mark.parametrize(
    ("form", "words"),
    [
        ("gaps", "4 of 13 points are missing, and are not fitted: lines 11, 12, 13, 14"),
        ("a remark", "lines 11, 12"),
        ("a repeated header", "line 5"),
        ("a title", "lines 1, 3"),
        ("Windows", "Line 8, column 1"),
    ],
)
def test_nothing_is_left_out_or_guessed_in_silence(run, form, words):
    assert words in run(*LINE, data=(FORMS | OF_THIS_TABLE)[form](CLEAN)).err


@pytest.mark.parametrize(
    ("data", "words", "cure", "slope"),
    [
        ("x;y\n1;1.500\n2;3.000\n", ["line 2", "'y'", "--decimal"], ["--decimal", ","], 1500),
        ("x\ty\n1\t1,500\n2\t3,000\n", ["line 2", "'y'", "--decimal"], ["--decimal", ","], 1.5),
        ("x,y\n1,2\n2,<LOD\n3,6\n", ["line 3", "'y'", "--missing"], ["--missing", "<lod"], 2),
        ("x,y\ns,mV\n1,2\n", ["Line 2", "units", "--skip"], ["--skip", "2"], 2),
        ("x,y\n1,2\n2,4,5\n", ["Line 3", "column 3", "--skip 3"], ["--skip", "3-9"], 2),
        ("x y z\n1 2 9\n2   9\n", ["Line 3", "--skip 3"], ["--skip", "3"], 2),
        ("x;y\n1;0,5\n2;1.5\n", ["line 2", "line 3", "--skip"], ["--skip", "3"], 0.5),
        (
            "x,y,проба\n1,2,3\n".encode("cp1251"),
            ["Line 1, column 3", "--encoding"],
            ["--encoding", "cp1251"],
            2,
        ),
        (
            workbook("x,y\n1,2\n", "x,y\n1,3\n"),
            ["Sheet1, Sheet2", "--sheet"],
            ["--sheet", "sheet2"],
            3,
        ),
    ],
    ids=range(9),
)
def test_what_is_ambiguous_names_its_place_and_its_cure(run, data, words, cure, slope):
    refused = run("fit", "data", "y ~ a*x", data=data)
    assert refused.code == 2 and not refused.out and all(word in refused.err for word in words)
    assert run("fit", "data", "y ~ a*x", *cure).column("a") == pytest.approx([slope])


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("", "empty"),
        ("well,x,y\n", "no rows"),
        ("well,x,y\n,1,2\n", "label is empty"),
        ("well,x,y,y\na,1,2,3\n", "both called"),
        ('well,x,y\na,1,2\n"a,2,3\na,3,4\n', "Line 3 opens a quotation"),
        (b"PK\x03\x04 torn", "workbook"),
        (b"PAR1 torn", "Parquet"),
        (b"\x89PNG\0" + bytes(range(1, 200)), "not text"),
    ],
    ids=range(8),
)
def test_what_is_no_table_is_refused(run, data, words):
    refused = run(*LINE, data=data)
    assert refused.code == 2 and words in refused.err


@pytest.mark.parametrize("name", ["Theoph", "DNase", "Puromycin", "reps384", "bactgrowth"])
def test_real_tables_in_every_form(run, name, data_folder, real_references):
    reference = real_references[name]
    text, groups = (data_folder / "real" / reference["file"]).read_text(), reference["groups"]
    start = ",".join(map("{}={}".format, reference["parameters"], reference["start"]))
    call = [
        f"{reference['y']} ~ {reference['formula']}",
        "--by",
        reference["group"],
        "--start",
        start,
    ]
    expected = {
        key: np.array([g[key] for g in groups.values()]).T for key in ("params", "stderr", "sse")
    }
    for form, saved in FORMS.items():
        if name == "bactgrowth" and form == "decimal commas":  # its labels have points of their own
            saved = lambda text: "\n".join(
                f"{label};{continental(rest)}"
                for label, _, rest in (row.partition(",") for row in text.split())
            )
        found = run("fit", "data", *call, data=saved(text))
        assert found.code == 0, (form, found.err)
        assert [next(iter(row.values())) for row in found.rows] == list(groups)
        estimates, errors = (
            [found.column(p + end) for p in reference["parameters"]] for end in ("", "_stderr")
        )
        assert_allclose(found.column("sse"), expected["sse"], rtol=1e-9)
        assert_allclose(errors, expected["stderr"], rtol=1e-5)
        assert np.all(np.abs(estimates - expected["params"]) < 1e-4 * expected["stderr"])


TIMES = {
    "0:00:00 8:00:00 16:00:00 24:00:00": ([], 8 * 3600, "in s from 0"),
    "0s 600s 1200s 1800s": (["--time-unit", "min"], 10, "in min"),
    "0 10min 20min 30min": ([], 10, "in min"),
    "0:00 1:30 3:00 4:30": (["--time-unit", "h"], 1.5, "'4:30' is 4.5"),
    "00:00.0 00:00.5 00:01.0 00:01.5": ([], 0.5, "in s"),
    "0.00:00:00 0.12:00:00 1.00:00:00 1.12:00:00": (["--time-unit", "d"], 0.5, "in d"),
    "22:30 23:30 0:30 1:30": (["--time-origin", "22:30"], 3600, "past midnight"),
    "18:00 23:00 4:00 9:00": (["--time-origin", "18:00"], 5 * 3600, "past midnight"),
    "23:00 23:30 0:00 0:30": (["--time-origin", "23:00"], 1800, "past midnight"),
    "11:00_AM 12:00_PM 1:00_PM 2:00_PM": (["--time-origin", "11:00"], 3600, "from 11:00"),
    "2024-02-28 2024-02-29 2024-03-01 2024-03-02": ([], 1, "in d from 2024-02-28"),
    "2024-05-03T10:00:00Z 2024-05-03T13:00:00+02:00 2024-05-03T12:00:00Z 2024-05-03T13:00:00Z": (
        [],
        3600,
        "in s",
    ),
    "30.04.24_23:00 01.05.24_00:00 01.05.24_01:00 01.05.24_02:00": ([], 3600, "2024-04-30 23:00"),
    "5/11/2024 5/12/2024 5/13/2024 5/14/2024": ([], 1, "2024-05-11"),
    "1/2/2024 2/2/2024 3/2/2024 4/2/2024": (["--date-format", "%d/%m/%Y"], 1, "2024-02-01"),
}


def wide(times):
    rows = (f"{time.replace('_', ' ')},{k}\n" for k, time in enumerate(times.split(), 1))
    return "Reader,Plate 1\n\nTime,A1\n" + "".join(rows)


@pytest.mark.parametrize("times", TIMES, ids=range(len(TIMES)))
def test_times_are_read_with_their_unit_and_origin(run, times):
    options, step, words = TIMES[times]
    found = run("fit", "data", "y ~ a*Time + b", "--wide", *options, data=wide(times))
    assert words in found.err
    assert_allclose([found.column("a"), found.column("b")], [[1 / step], [1]], 1e-9)


def test_each_curve_has_its_own_midnights(run):
    rows = (f"{w},{(9 + 5 * k) % 24}:00,{5 * k}\n" for w in "ab" for k in range(20))
    found = run(
        "fit",
        "data",
        "y ~ a*t + b",
        "--by",
        "w",
        "--time-unit",
        "h",
        data="w,t,y\n" + "".join(rows),
    )
    assert_allclose([found.column("a"), found.column("b")], [[1, 1], [-9, -9]])
    assert "go back" in run("fit", "data", "y ~ a*t", data="t,y\n12:30,1\n1:00,2\n").err


def with_cells(*sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for cells in sheets:
        sheet = book.create_sheet()
        for place, value in cells.items():
            sheet[place] = value
    book.save(file)
    return file.getvalue()


def timed(kind):
    return {"A1": "x", "B1": "y"} | {
        f"{column}{k + 2}": value
        for k in range(4)
        for column, value in zip("AB", (kind(k), 2 * k + 1))
    }


BARE = "0,1\n1,3\n2,5\n3,7\n"
OF_INSTRUMENTS = {
    "no header": (BARE, []),
    "under text": (f"Spectrum\nPixels: 4, dark\n>>>Begin<<<\n{BARE}>>>End<<<\n", []),
    "bare decimal commas": ("Data from a.txt\n0,0\t1,0\n0,5\t2,0\n1,5\t4,0\n", []),
    "NULs": (f"Title{chr(0) * 500}\nx,y\n{BARE}", []),
    "cut by a crash": (f"x,y\n{BARE}10,2{chr(0) * 99}", []),
    "before 0": ('x,y\n"-1 day, 23:59:59",-1\n0:00:00,1\n0:00:02,5\n', []),
    "gzip": (gzip.compress(f"x,y\n{BARE}".encode()), []),
    "rows": ("x,0,1,2,3\nA1,1,3,5,7\n", ["--wide"]),
    "rows of a workbook": (workbook("x,0,0.5,2,3\nA1,1,2,5,7\n"), ["--wide"]),
    "pages": ("x,y\n0,1\n1,3\n\nPage 2\nx,y\n2,5\n3,7\n", []),
    "a second block, left out": (f"x,y\n{BARE}\nRead 2\nx,y\n0,0\n", ["--skip", "7-"]),
    "time cells": (with_cells(timed(lambda k: datetime.time(k))), ["--time-unit", "h"]),
    "durations": (with_cells(timed(lambda k: datetime.timedelta(k))), ["--time-unit", "d"]),
    "dates": (with_cells(timed(lambda k: datetime.date(2024, 1, k + 1))), []),
    "a stray note on another sheet": (with_cells({"A1": 1, "XFD1048576": "a"}, timed(int)), []),
}


@pytest.mark.parametrize("form", OF_INSTRUMENTS)
def test_what_instruments_write(run, form):
    data, options = OF_INSTRUMENTS[form]
    found = run("fit", "data", "y ~ a*x + b", *options, data=data)
    assert found.code == 0, found.err
    assert_allclose([found.column("a"), found.column("b")], [[2], [1]], 1e-9)


@pytest.mark.parametrize(
    ("data", "call", "words"),
    [
        ("x,y,S\n0,1,1\n", ["y ~ a*exp(-x/s)"], "s may be a parameter, or the column 'S'"),
        (f"x,y\n{BARE}\nRead 2: GFP\nx,y\n{BARE}", ["y ~ a*x"], "Line 7, 'Read 2: GFP'"),
        ("w,x,y\na,0,1\nRead 2,,\nw,x,y\na,0,2\n", ["y ~ a*x", "--by", "w"], "Line 3, 'Read 2'"),
        (with_cells(timed(int) | {"Z1048576": "a"}), ["y ~ a*x"], "Z1048576"),
        (with_cells(timed(int) | {"XFD2000": "a"}), ["y ~ a*x"], "XFD2000"),
        (wide("1/2/2024 2/2/2024"), ["A1 ~ a*Time"], "--date-format '%d/%m/%Y'"),
        (wide("0:10:00 25"), ["A1 ~ a*Time"], "line 5, column 'Time', '25' is no time"),
        (wide("45:00 1:00:00"), ["A1 ~ a*Time"], "hours or minutes"),
        (wide("24-05-13 24-05-14"), ["A1 ~ a*Time"], "--date-format"),
        (BARE, ["y ~ a*x", "--time-unit", "h"], "no column that is used"),
        (gzip.compress(BARE.encode())[:-9], ["y ~ a*x"], "cannot be unpacked"),
    ],
    ids=range(11),
)
def test_what_would_be_misread_is_refused(run, data, call, words):
    refused = run("fit", "data", *call, data=data)
    assert refused.code == 2 and words in refused.err, refused.err


@pytest.mark.parametrize("form", [f for f in FORMS | OF_THIS_TABLE if f not in ("xlsx", "Parquet")])
def test_polars_reads_as_the_slow_way_does(run, form, monkeypatch):
    data = (FORMS | OF_THIS_TABLE)[form](CLEAN)
    slow = run(*LINE, data=data)
    for name in ("_PART", "_SMALL_PART"):
        monkeypatch.setattr(table, name, 20 if name == "_PART" else 1)
    assert run(*LINE) == slow
