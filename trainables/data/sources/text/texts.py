"""Texts and their targets, from CSV, TSV or JSON Lines."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from search_spaces.errors import InputError, first_few
from search_spaces.sections.data import JSON_LINES, DataSpec
from trainables.data.bundle import Bundle
from trainables.data.sources.table.target_columns import cell_place, in_header, read_targets, tidy_name
from trainables.data.sources.table.text import read_table
from trainables.data.sources.text.json_lines import read_json_lines
from trainables.data.sources.text.tokenizing import Tokenizer
from trainables.data.splitting import Source

_MOST_NAMED = 8


@dataclass(frozen=True)
class _File:
    texts: dict[str, list[str]]  # The texts of each column, by its name.
    targets: np.ndarray
    target_names: list[str]
    notes: list[str]


def load_texts(spec: DataSpec, task: str, tokenizer: Tokenizer | None) -> Source:
    if tokenizer is None:
        raise InputError("data.text: texts need a model with a tokenizer. Name one as hf/NAME or hf/FOLDER.")
    if spec.test and not Path(spec.test).is_file():
        raise InputError(f"data.test: there is no file {spec.test}. Check the path.")
    files = [_read(spec.model_copy(update={"path": path}), task) for path in (spec.path, spec.test) if path]
    # The files are encoded together, so that they are padded alike.
    by_column = zip(*(each.texts.values() for each in files), strict=True)
    arrays, cut_short = tokenizer.encode([[text for part in parts for text in part] for parts in by_column])
    everything, train = Bundle(arrays), files[0]
    rows = np.split(np.arange(len(everything)), [len(train.targets)])
    parts = [(everything.subset(own), file.targets) for own, file in zip(rows, files, strict=False)]
    note = (
        f"{cut_short:,} of the {len(everything):,} texts {'was' if cut_short == 1 else 'were'} cut short, at "
        f"{tokenizer.max_length:,} tokens."
    )
    return Source(
        parts[0],
        parts[1] if spec.test else None,
        reading={"text": [*train.texts], "max_length": tokenizer.max_length},
        notes=[*dict.fromkeys(each for file in files for each in file.notes), note],
        target_names=train.target_names,
        tokenizer_files=tokenizer.files(),
    )


def _read(spec: DataSpec, task: str) -> _File:
    path, wanted = Path(str(spec.path)), [*map(tidy_name, [*spec.targets, *spec.texts])]
    if path.suffix.lower() in JSON_LINES:
        table = read_json_lines(path, wanted, spec.encoding)
    else:
        table = read_table(path, wanted[0], spec.encoding, has_texts=True)
    targets, names = (
        in_header(table, "target", spec.targets, spec),
        in_header(table, "text", spec.texts, spec),
    )
    if both := set(names) & set(targets):
        raise InputError(
            f"data.text: {both.pop()!r} is the target too. Name the column that holds the texts."
        )
    texts = {name: table.cells(table.header.index(name)) for name in names}
    for name, cells in texts.items():
        if "" in cells:
            place = cell_place(table, table.header.index(name), spec, cells.index(""))
            raise InputError(f"{place}: the text is empty. Fill it in, or remove the row.")
    others = [name for name in table.header if name and name not in (*names, *targets)]
    notes = [
        f"These columns are neither text nor target, and are left out: {first_few(others, _MOST_NAMED)}."
    ]
    return _File(
        texts, read_targets(table, targets, spec, task)[0], targets, table.notes + notes * bool(others)
    )
