"""Texts and their targets, from a table."""

import numpy as np

from search_spaces.errors import InputError, first_few
from search_spaces.sections.data import DataSpec
from trainables.data.bundle import Bundle
from trainables.data.sources.table.reading.cells import UNNAMED
from trainables.data.sources.table.samples import Samples, read_files
from trainables.data.sources.text.tokenizing import Tokenizer
from trainables.data.splitting import Source

_MOST_NAMED = 8


def load_texts(spec: DataSpec, task: str, tokenizer: Tokenizer | None) -> Source:
    if tokenizer is None:
        raise InputError("data.text: texts need a model with a tokenizer. Name one as hf/NAME or hf/FOLDER.")
    files = read_files(spec, task)
    main, names = files["train"], files["train"].table.find("text", spec.texts)
    if both := set(names) & set(main.target_names):
        raise InputError(
            f"data.text: {both.pop()!r} is the target too. Name the column that holds the texts."
        )
    # The files are encoded together, so that they are padded alike.
    texts = [[text for each in files.values() for text in _texts_in(each, name)] for name in spec.texts]
    arrays, cut_short = tokenizer.encode(texts)
    everything = Bundle(arrays)
    rows = np.split(np.arange(len(everything)), np.cumsum([len(each.rows) for each in files.values()]))
    parts = {key: (everything.subset(own), files[key].targets) for key, own in zip(files, rows, strict=False)}

    used = main.reserved | dict.fromkeys(names, "the text")
    others = [name for name in main.table.columns if name not in used and not name.startswith(UNNAMED)]
    notes = [note for each in files.values() for note in each.notes]
    if others:
        listed = first_few(others, _MOST_NAMED)
        notes.append(f"These columns are neither text nor target, and are left out: {listed}.")
    notes.append(
        f"{cut_short:,} of the {len(everything):,} texts {'was' if cut_short == 1 else 'were'} cut short, at "
        f"{tokenizer.max_length:,} tokens."
    )
    said = dict.fromkeys(others, "left out: it is neither text nor target") | used
    return Source(
        parts["train"],
        parts.get("test"),
        parts.get("val"),
        reading={"text": names, "max_length": tokenizer.max_length},
        notes=notes,
        target_names=main.target_names,
        tokenizer_files=tokenizer.files(),
        ties={key: each.ties for key, each in files.items()},
        columns={name: said[name] for name in main.table.columns if name in said},
    )


def _texts_in(samples: Samples, written: str) -> list[str]:
    table, name = samples.table, samples.column(written, "text")
    cells, places = table.texts(name, samples.rows)
    if "" in cells:
        line = table.line_of(samples.rows[(places == cells.index("")).argmax()])
        raise InputError(
            f"data: {table.source}, {line}, column {name!r}: the text is empty. Fill it in, or delete it."
        )
    return [cells[place] for place in places]
