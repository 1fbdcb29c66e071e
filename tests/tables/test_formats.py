"""However a table is saved, it reads the same."""

import csv
import io

import pandas as pd
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

from mlsel import InputError, limits
from tests.tables.reading import (
    CARCASSES,
    CLEAN_CARCASSES,
    CLEAN_COUNTS,
    COUNTS,
    carcasses,
    counts,
    saved,
)

LINES = CARCASSES.splitlines()
SAVINGS = {
    "plain": CARCASSES,
    "byte-order mark": CARCASSES.encode("utf-8-sig"),
    "UTF-16": CARCASSES.encode("utf-16"),
    "UTF-16 with no mark": CARCASSES.encode("utf-16-be"),
    "Windows code page": CARCASSES.encode("cp1252"),
    "Windows lines": CARCASSES.replace("\n", "\r\n"),
    "old Mac lines": CARCASSES.replace("\n", "\r"),
    "tabs": CARCASSES.replace(",", "\t"),
    "sep line": "sep=;\n" + CARCASSES.replace(",", ";"),
    "title rows": "Strandings, by year\n\n" + CARCASSES,
    "blank rows and columns": "\n,,,,,\n".join(f",{line}," for line in LINES),
    "write.csv": "\n".join(f'"{i or ""}",{line}' for i, line in enumerate(LINES)),
    "write.table": "\n".join(f"{i}," * bool(i) + line for i, line in enumerate(LINES)),
    "totals row": CARCASSES + "Total,,,27\n",
    "header again": CARCASSES + LINES[0],
    "case and spacing": " Year , AREA,Sex,Age\n2000,1.0, female ,7.0\n2001,BAÍA,m,3 - 5\n"
    "2001,01,n/a,>9\n2000,1,f,7.9\n",
}


def frame():
    return pd.read_csv(io.StringIO(CARCASSES))


@pytest.mark.parametrize("saving", SAVINGS)
def test_ways_of_saving(tmp_path, saving):
    found, ledger = carcasses(saved(tmp_path, SAVINGS[saving]))
    assert found == CLEAN_CARCASSES
    assert ledger.rows == ledger.used + sum(part.count for part in ledger.left_out)


def test_another_code_page_is_named(tmp_path):
    path = saved(tmp_path, CARCASSES.encode("mac-roman"))
    assert carcasses(path, encoding="mac-roman")[0] == CLEAN_CARCASSES
    with pytest.raises(InputError, match="row 3"):
        carcasses(path)


@pytest.mark.parametrize("kind", ["object", "category", "string"])
def test_data_frames_and_parquet(tmp_path, kind):
    table = frame().astype({"year": "Int64", "area": kind, "sex": kind, "age": kind})
    table.to_parquet(tmp_path / "table.parquet")
    assert carcasses(table)[0] == carcasses(tmp_path / "table.parquet")[0] == CLEAN_CARCASSES


def test_xlsx_needs_a_choice_between_sheets_that_both_fit(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        frame().head(1).to_excel(book, sheet_name="Old", index=False)
        frame().to_excel(book, sheet_name="New", index=False, startrow=2, startcol=1)
    assert carcasses(path, sheet="new")[0] == carcasses(path, sheet=2)[0] == CLEAN_CARCASSES
    with pytest.raises(InputError, match=r"several sheets.*Old, New"):
        carcasses(path)


def test_xls(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Dead")
    for row, line in enumerate(LINES):
        for column, text in enumerate(line.split(",")):
            sheet.write(row, column, float(text) if text.isdigit() else text)
    book.save(tmp_path / "book.xls")
    assert carcasses(tmp_path / "book.xls")[0] == CLEAN_CARCASSES


@pytest.mark.parametrize(
    "text",
    [
        COUNTS.replace(",", ";").replace(".", ","),
        COUNTS.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
        COUNTS.replace("1250", '"1,250"'),
        COUNTS.replace("1250", "1 250"),
    ],
)
def test_decimal_marks_and_thousands(tmp_path, text):
    assert counts(saved(tmp_path, text))[0] == CLEAN_COUNTS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (LINES[0], "no rows"),
        (b"PK\x03\x04broken", "cannot be opened"),
        (b"PAR1broken", "damaged Parquet"),
        (CARCASSES.replace("3-5", '"3-5'), "quotation mark"),
        (CARCASSES.replace("3-5", "3,5"), "row 3.*beyond the last header"),
        (CARCASSES.replace("sex", "age"), "several columns"),
    ],
)
def test_broken_files_name_their_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        carcasses(saved(tmp_path, content))


@pytest.mark.parametrize(("limit", "value"), [("TABLE_BYTES", 20), ("ROWS", 2), ("COLUMNS", 3)])
def test_limits(tmp_path, monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(InputError, match=r"table.csv (is over|has)"):
        carcasses(saved(tmp_path, CARCASSES))


@settings(max_examples=150)
@given(
    numbers=st.lists(st.integers(0, 4_000_000), min_size=3, max_size=3),
    remarks=st.lists(st.text("ab é,;\t\"'", max_size=8), min_size=4, max_size=4),
    delimiter=st.sampled_from(",;\t|"),
    marks=st.sampled_from([("", "."), (",", "."), ("", ","), (".", ","), (" ", ",")]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    order=st.permutations(range(4)),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    title=st.booleans(),
)
@pytest.mark.system
def test_any_dialect_reads_back_the_same(
    tmp_path, numbers, remarks, delimiter, marks, ending, encoding, quoting, order, case, title
):
    totals = [n + 0.0 for n in numbers] + [40.5]
    wanted = [[*row[:2], total] for row, total in zip(CLEAN_COUNTS, totals, strict=True)]
    typed = str.maketrans(dict(zip(",.", marks, strict=True)))
    rows = [[case(name) for name in ("year", "area", "total", "remark")]] + [
        [year, case(area), f"{total:,}".removesuffix(".0").translate(typed), remark]
        for (year, area, total), remark in zip(wanted, remarks, strict=True)
    ]
    stream = io.StringIO(newline="")
    writer = csv.writer(stream, delimiter=delimiter, lineterminator=ending, quoting=quoting)
    writer.writerows([["Spring census"], []] * title + [[row[i] for i in order] for row in rows])
    assert counts(saved(tmp_path, stream.getvalue().encode(encoding)))[0] == wanted
