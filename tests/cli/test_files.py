"""One table in the forms in which people save it."""

import csv
import io

import numpy as np
import openpyxl
import polars as pl
import pytest
from numpy.testing import assert_allclose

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
