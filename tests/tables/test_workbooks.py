"""What a workbook shows as blank, though it is not."""

import zipfile

import openpyxl
import pytest
import xlwt

from mlsel import InputError
from mlsel.tables.variables import VariableOptions, read_rows
from tests.tables.reading import carcasses, counts, fates

ROWS = [["year", "area", "sex", "age"], [2000, 1, "F", 7], [2000, 1, "M", 3], [2001, 1, "F", 2]]


def book(folder, rows=ROWS, merged=(), hidden=(), **cells):
    sheet = (workbook := openpyxl.Workbook()).active
    for row in rows:
        sheet.append(row)
    for place, value in cells.items():
        sheet[place] = value
    for span in merged:
        sheet.merge_cells(span)
    for row in hidden:
        sheet.row_dimensions[row].hidden = True
    workbook.save(folder / "book.xlsx")
    return folder / "book.xlsx"


@pytest.mark.parametrize("place", ["C3", "D3"])
@pytest.mark.parametrize("error", ["#REF!", "#VALUE!", "#DIV/0!"])
def test_an_error_is_refused(tmp_path, place, error):
    with pytest.raises(InputError, match=f'row 3 "{error}": a spreadsheet.s error'):
        carcasses(book(tmp_path, **{place: error}))


def test_the_remedy_for_an_error_works(tmp_path):
    assert carcasses(book(tmp_path, C3="#REF!"), missing=["#REF!"])[0][1][2] == "U"


def test_an_error_in_an_unused_column_does_no_harm(tmp_path):
    assert carcasses(book(tmp_path, E1="girth", E3="#DIV/0!"))[1].used == 3


def test_an_error_in_an_xls_file(tmp_path):
    sheet = (workbook := xlwt.Workbook()).add_sheet("dead")
    for i, row in enumerate(ROWS):
        for j, value in enumerate(row):
            if (i, j) != (2, 3):
                sheet.write(i, j, value)
    sheet.row(2).set_cell_error(3, "#REF!")
    workbook.save(str(tmp_path / "book.xls"))
    with pytest.raises(InputError, match='row 3 "#REF!"'):
        carcasses(tmp_path / "book.xls")


@pytest.mark.parametrize(
    "read",
    [
        counts,
        fates,
        lambda path: read_rows(path, VariableOptions(), ["total"]),
    ],
)
def test_a_formula_with_no_value_is_refused_in_every_kind_of_table(tmp_path, read):
    rows = [["year", "area", "total", "died"], [2000, 1, 5, 0], [2001, 1, "=C2+1", "=D2"]]
    with pytest.raises(InputError, match=r"row 3.*a formula with no stored value"):
        read(book(tmp_path, rows))


def test_hidden_rows_are_used_and_noted(tmp_path):
    ledger = carcasses(book(tmp_path, hidden=[3]))[1]
    assert ledger.used == 3
    assert ledger.notes[0].startswith("1 hidden row counted like any other: row 3.")


@pytest.mark.parametrize("span", ["C3:D3", "A2:A3"])
def test_merged_cells_do_not_pass_as_blank(tmp_path, span):
    with pytest.raises(InputError, match=r"row 3.*merged with another cell"):
        carcasses(book(tmp_path, merged=[span]))


def test_a_merged_title_and_remark_are_passed_over(tmp_path):
    rows = [["Carcasses found"], *ROWS, ["Ages are from teeth"]]
    ledger = carcasses(book(tmp_path, rows, merged=["A1:D1", "A6:D6"]))[1]
    assert (ledger.used, [part.reason for part in ledger.left_out]) == (3, ["a remark"])


def test_an_opendocument_sheet_is_read_with_a_note_on_merged_cells(tmp_path):
    cell = '<table:table-cell office:value-type="string" office:string-value="{}"/>'.format
    rows = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in ROWS)
    with zipfile.ZipFile(path := tmp_path / "book.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="Ages">{rows}</table:table>')
    found, ledger = carcasses(path)
    assert found == carcasses(book(tmp_path))[0]
    assert "or one that is merged, cannot be told from a blank" in ledger.notes[0]
