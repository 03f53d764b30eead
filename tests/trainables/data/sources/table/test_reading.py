"""From a table's file to its cells, however it was saved."""

import csv
import gzip
import io
import random
import sys
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from rich.console import Console

from prunetune.cli.listings import clear_cache, show_cache
from search_spaces.errors import InputError
from search_spaces.sections.data import DataSpec
from tests.support.tables import CLEAN, GERMAN, NAMES, table
from trainables.data.sources.loading import load_data
from trainables.data.sources.table.reading import files
from trainables.data.sources.table.reading.files import read_table
from trainables.storage.locations import Location

FRAME = pd.read_csv(io.StringIO(CLEAN))
SAVED = {
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-le"),
    "UTF-32": CLEAN.encode("utf-32"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "semicolons": GERMAN.encode(),
    "bars": CLEAN.replace(",", "|").encode(),
    "thousands": GERMAN.replace("\n1", "\n1.").encode(),
    "sep line": f"sep=;\n{GERMAN}".encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n").encode(),
    "title": f"Insects, by label\nlabel,,\n\n{CLEAN}".encode(),
    "spaces and quotes": CLEAN.replace(",", ", ").replace("bee", '"bee"').encode(),
    "empty columns": CLEAN.replace("\n", ",,\n").encode(),
    "letter case": CLEAN.replace("label", "LABEL").encode(),
    "row numbers": "".join(f"{n or ''},{line}\n" for n, line in enumerate(CLEAN.splitlines())).encode(),
}


def workbook_with_a_cover(path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Insects")
    for row in [["Caught in May"], [], [*FRAME], *FRAME.to_numpy().tolist()]:
        sheet.append([None, *row])
    book.save(path)


FORMATS = {
    **{f"t.csv.{end}": lambda path: FRAME.to_csv(path, index=False) for end in ("gz", "bz2", "xz", "zip")},
    "t.tsv.zst": lambda path: path.write_bytes(pa.compress(CLEAN.replace(",", "\t").encode(), "zstd", True)),
    "t.parquet": FRAME.to_parquet,
    "indexed.parquet": FRAME.set_axis(range(500, 560)).iloc[[*range(60)]].to_parquet,
    "categories.PARQUET": FRAME.astype({"label": "category", "größe": "float32"}).to_parquet,
    "t.xlsx": FRAME.to_excel,
    "cover.xlsx": workbook_with_a_cover,
    "t.jsonl.gz": lambda path: FRAME.to_json(path, orient="records", lines=True),
}


@pytest.fixture
def clean(tmp_path):
    return table(tmp_path, CLEAN)


@pytest.mark.parametrize("how", SAVED)
def test_a_table_as_people_save_it_equals_the_clean_one(how, clean, tmp_path):
    saved = table(tmp_path, SAVED[how])
    assert (saved.fingerprint, saved.class_names) == (clean.fingerprint, tuple(NAMES))
    assert saved.reading == {"columns": ["größe", "width"]}


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_the_same_data(name, clean, tmp_path):
    FORMATS[name](tmp_path / name)
    data = load_data(DataSpec(path=tmp_path / name, target="label"))
    assert (data.fingerprint, data.reading) == (clean.fingerprint, clean.reading)


@pytest.mark.parametrize("frame", [FRAME, FRAME.set_index("label"), FRAME.astype(object), pa.table(FRAME)])
def test_a_frame_gives_the_same_data(frame, clean):
    assert load_data(DataSpec(path=frame, target="label")).fingerprint == clean.fingerprint


def test_a_frames_intervals_and_sparse_columns_are_read():
    frame = FRAME.assign(bin=pd.cut(FRAME["größe"], 2), flag=pd.arrays.SparseArray([0, 1] * 30))
    read = load_data(DataSpec(path=frame, target="label")).columns
    assert read["bin"].startswith("2 categories") and read["flag"] == "numbers"


def test_typed_numbers_are_not_read_by_the_marks_of_other_columns():
    exact = pa.array([Decimal(f"3.{411 + n}") for n in range(60)])
    half = pa.array(np.arange(60, dtype=np.float16))
    frame = pa.table({"exact": exact, "half": half, "text": ["3,3", "1,5"] * 30, "label": FRAME["label"]})
    assert load_data(DataSpec(path=frame, target="label")).train.inputs[:, 0].max() < 3.5


def test_merged_cells_count_in_each_row(clean, tmp_path):
    rows = FRAME.sort_values("label", kind="stable")
    rows.set_index(["label", "größe"]).to_excel(tmp_path / "t.xlsx")
    assert openpyxl.load_workbook(tmp_path / "t.xlsx").active.merged_cells.ranges
    data = load_data(DataSpec(path=tmp_path / "t.xlsx", target="label"))
    assert data.fingerprint == table(tmp_path, rows.to_csv(index=False)).fingerprint


def test_of_two_sheets_with_the_table_one_must_be_named(clean, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "t.xlsx") as book:
        FRAME[:30].assign(more=1).to_excel(book, sheet_name="2022")
        FRAME.to_excel(book, sheet_name="2023")
    with pytest.raises(InputError, match=r"sheets \['2022', '2023'\]. Set data\.sheet"):
        load_data(DataSpec(path=path, target="label"))
    with pytest.raises(InputError, match="unknown sheet '2024'"):
        load_data(DataSpec(path=path, target="label", sheet="2024"))
    assert load_data(DataSpec(path=path, target="label", sheet=2023)).fingerprint == clean.fingerprint


def test_a_code_page_must_be_named_and_a_byte_order_mark_overrules_the_name(clean, tmp_path):
    with pytest.raises(InputError, match=r"is not UTF-8 .*data\.encoding"):
        table(tmp_path, CLEAN.encode("cp1252"))
    for encoding in ("cp1252", "utf-8-sig", "utf-16"):
        assert table(tmp_path, CLEAN.encode(encoding), encoding="cp1252").class_names == clean.class_names


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("t.csv", CLEAN.replace("1007.25", "1007,25"), "line 3: it has more cells than the header's 3"),
        ("t.csv", CLEAN.replace("bee", '"bee', 1), "line 3: a quote is not closed"),
        ("t.csv", 'a,label\n1,"x\n' + "2,y\n" * 40_000, "line 2: a quote is not closed"),
        ("t.csv", CLEAN.replace("label", "lable"), "Did you mean 'lable'"),
        ("t.csv", CLEAN.replace("label", "LABEL").replace("width", "Label"), "unknown column 'label'"),
        ("t.csv", CLEAN.replace("width", "label"), "2 columns called 'label'"),
        ("t.csv", CLEAN.partition("\n")[2], "no header"),
        ("t.csv", "a,label\n", "no rows"),
        ("t.csv", "", "no header"),
        ("t.csv", b"PK\3\4", "an archive or Parquet under another name"),
        ("t.xlsx", b"PK\3\4", "cannot be read .*whole"),
        ("t.xls", b"\xd0\xcf\x11\xe0", "save it as CSV, Parquet or xlsx"),
        ("t.parquet", CLEAN, "cannot be read"),
        ("t.csv.gz", gzip.compress(CLEAN.encode())[:-20], "cannot be read .*whole"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_a_faulty_file_names_the_cause(name, content, words, tmp_path):
    with pytest.raises(InputError, match=words):
        table(tmp_path, content, name=name)


def test_a_workbook_names_its_extra(tmp_path, monkeypatch):
    FRAME.to_excel(tmp_path / "t.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match="extra `xlsx`"):
        load_data(DataSpec(path=tmp_path / "t.xlsx", target="label"))


@pytest.mark.parametrize("name", ["t.csv.gz", "t.xlsx"])
def test_the_limit_on_size_holds_for_what_is_unpacked(name, tmp_path, monkeypatch):
    FORMATS[name](tmp_path / name)
    monkeypatch.setitem(files.LIMITS, "bytes", (tmp_path / name).stat().st_size)
    with pytest.raises(InputError, match="is over a table's"):
        load_data(DataSpec(path=tmp_path / name, target="label"))


def by_the_csv_module(text):
    """Each row that is not blank, as three cells, by the line on which it begins. Or the first too long."""
    reader, rows, line = csv.reader(io.StringIO(text, newline=""), skipinitialspace=True), {}, 1
    for row in reader:
        if any((cells := [cell.strip() for cell in row])[3:]):
            return line
        if any(cells):
            rows[f"line {line}"] = [*cells, "", ""][:3]
        line = reader.line_num + 1
    return rows


def test_cells_and_lines_are_those_of_the_csv_module(tmp_path):
    draw, path = random.Random(0), tmp_path / "t.csv"
    pieces = ["", "1", " é ", "a b", '"a,b"', '"a""b"', '"a\r\nb"', "\u2003x\t", '""', ' "a,b"']
    spec, too_long = DataSpec(path=path, target="label"), 0
    for _ in range(300):
        widths = draw.choices([3, 3, 3, 3, 3, 3, 3, 2, 1, 4], k=draw.randint(0, 12))
        lines = [",".join(draw.choices(pieces, k=width)) for width in widths]
        text = draw.choice(["\n", "\r\n", "\r", "\n\n"]).join(["a,b,label", "1,2,3", *lines])
        path.write_bytes(text.encode())
        if isinstance(wanted := by_the_csv_module(text), int):
            too_long += 1
            with pytest.raises(InputError, match=f"line {wanted}: it has more cells"):
                read_table(spec)
            continue
        read = read_table(spec)
        rows = zip(
            *(cells.cast(pa.string()).fill_null("").to_pylist() for cells in read.columns.values()),
            strict=True,
        )
        found = {read.line_of(n): [*row] for n, row in enumerate(rows) if any(row)}
        assert {"line 1": [*read.columns]} | found == wanted
    assert 50 < too_long < 150


def test_the_cache_lists_and_clears_a_frames_copy(tmp_path, monkeypatch):
    monkeypatch.setenv("PRUNETUNE_CACHE", str(tmp_path))
    spec, console = DataSpec(path=FRAME, target="label"), Console(file=io.StringIO(), width=300)
    show_cache(console, Location(tmp_path))
    clear_cache(console, Location(tmp_path))
    assert console.file.getvalue().count("kB of DataFrames") == 2
    with pytest.raises(InputError, match="give the DataFrame again"):
        load_data(spec)
