"""The table reader on generated files, against Python's own csv module and `float`."""

import csv
import io
import random

import numpy as np
import pyarrow as pa
import pytest

from search_spaces.errors import InputError
from trainables.data.sources.table import rows as table_rows
from trainables.data.sources.table.numbers import LARGEST, parse_number, plain_numbers
from trainables.data.sources.table.text import read_table


def by_the_csv_module(text):
    """Each row that is not blank, as three cells, by the line on which it ends. Or the first one too long."""
    reader, rows = csv.reader(io.StringIO(text, newline=None), skipinitialspace=True), {}
    for row in reader:
        if any((cells := [cell.strip() for cell in row])[3:]):
            return reader.line_num
        if any(cells):
            rows[reader.line_num] = [*cells, "", ""][:3]
    return rows


def test_cells_and_lines_are_those_of_the_csv_module(tmp_path, monkeypatch):
    monkeypatch.setattr(table_rows, "_BLOCK_BYTES", 64)
    draw, path = random.Random(0), tmp_path / "t.csv"
    regular = ["", "1", " é ", "a b", '"a,b"', '"a""b"', 'a"b', '"a\r\nb"', '"a"b', "\u2003x\t", '""']
    for _ in range(300):
        pieces = regular + draw.choice([[], [], [' "a,b"', ' "a"'], ['"', ",", "\n"]])
        lines = [",".join(draw.choices(pieces, k=3)) for _ in range(draw.randint(0, 12))]
        text = draw.choice(["\n", "\r\n", "\r", "\n\n"]).join(["a,b,label", "1,2,3", *lines])
        path.write_bytes(text.encode())
        if isinstance(wanted := by_the_csv_module(text), int):
            with pytest.raises(InputError, match=f"line {wanted}: . cells, but the header has 3"):
                read_table(path, "label", None)
            continue
        table = read_table(path, "label", None)
        rows = zip(*map(table.cells, range(3)), strict=True)
        assert {1: table.header} | {table.line_of(n): [*row] for n, row in enumerate(rows)} == wanted


def test_a_regular_table_is_not_read_row_by_row(tmp_path, monkeypatch):
    monkeypatch.delattr(table_rows, "_as_columns")
    (path := tmp_path / "t.csv").write_bytes(b'title\r\na;label\r\n1,5; x\r\n\r\n;\r\n"2;\r\n3";y')
    assert read_table(path, "label", None).cells(0) == ["1,5", "2;\n3"]


def test_a_quote_that_swallows_a_long_table_is_named(tmp_path):
    (path := tmp_path / "t.csv").write_text('a,label\n1,"x\n' + "2,y\n" * 40_000)
    with pytest.raises(InputError, match="Check the quotes above it"):
        read_table(path, "label", None)


@pytest.mark.parametrize("decimal", ".,")
def test_a_column_of_numbers_is_read_as_each_of_its_cells_is(decimal):
    draw = random.Random(0)
    pieces = [*"0123456789", "234", "000", *"..,,+-e x", "inf", "nan", "e39", "e-400", "e400"]
    cells = ["".join(draw.choices(pieces, k=draw.randint(1, 5))).strip() for _ in range(3000)]
    parsed = [parse_number(cell, decimal) for cell in cells]
    wanted = np.array([np.nan if x is None or abs(x) > LARGEST else x for x in parsed], np.float32)
    assert 500 < np.isnan(wanted).sum() < 2500
    np.testing.assert_array_equal(plain_numbers(pa.array(cells), decimal), wanted)
    # On its own, a cell is left to pyarrow's parser, which must take nothing that ours refuses.
    alone = [plain_numbers(pa.array([cell]), decimal)[0] for cell in cells]
    np.testing.assert_array_equal(alone, wanted)


def test_long_numbers_round_as_pythons_do():
    numbers = np.random.default_rng(0).lognormal(0, 15, 2000)
    cells = [f"{number:.25g}" for number in numbers]
    assert plain_numbers(pa.array(cells), ".").tobytes() == np.float32([*map(float, cells)]).tobytes()
