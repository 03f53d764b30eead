"""From texts to a model's inputs, by the model's own tokenizer."""

import re
import tempfile
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from search_spaces.records.facts import MASK

_AT_A_TIME = 4096  # The library's record of one text takes far more memory than its tokens.
_PIECE = re.compile(
    r".{1,2000000}\S{0,1000}", re.DOTALL
)  # So a long text is encoded in pieces of whole words.


@dataclass(frozen=True)
class Tokenizer:
    """A tokenizer of transformers, whose `model_max_length` is the most tokens that an input may have."""

    own: Any

    @classmethod
    def read(cls, place: str | Path, **source: Any) -> "Tokenizer":
        """Load a tokenizer. `source` holds arguments of `from_pretrained`, such as the revision."""
        from transformers import AutoTokenizer

        return cls(AutoTokenizer.from_pretrained(place, **source, trust_remote_code=False))

    @property
    def max_length(self) -> int:
        return self.own.model_max_length

    def encode(self, columns: Sequence[Sequence[str]]) -> tuple[dict[str, np.ndarray], int]:
        """Encode one or two columns of texts. Returns inputs padded to the longest, and how many were cut."""
        rows: dict[str, list[np.ndarray]] = {}
        cut_short = 0
        for start in range(0, len(columns[0]), _AT_A_TIME):
            texts = [[*map(_tidy, column[start : start + _AT_A_TIME])] for column in columns]
            encoded = self.own(*texts, return_attention_mask=True, verbose=False)
            for row in (row for row, ids in enumerate(encoded["input_ids"]) if len(ids) > self.max_length):
                short = self.own(*(each[row] for each in texts), return_attention_mask=True, truncation=True)
                for name, values in short.items():
                    encoded[name][row] = values
                cut_short += 1
            for name, values in encoded.items():
                rows.setdefault(name, []).extend(np.array(each, np.int32) for each in values)
        return {name: self._padded(name, each) for name, each in rows.items()}, cut_short

    @property
    def start(self) -> list[int]:
        """The token with which it begins every text, as Llama's does, or none."""
        return [each for each in self.own("a")["input_ids"][:1] if each == self.own.bos_token_id]

    def joined(self, texts: Sequence[str]) -> np.ndarray:
        """The tokens of all the texts in a row, with the token that ends a text between each two."""
        between, tokens = [each for each in [self.own.eos_token_id] if each is not None], []
        for text in texts:
            for piece in _PIECE.findall(text):
                tokens.append(
                    np.array(self.own(piece, add_special_tokens=False, verbose=False)["input_ids"], np.int32)
                )
            tokens.append(np.array(between, np.int32))
        return np.concatenate(tokens[:-1] or [np.zeros(0, np.int32)])

    def files(self) -> dict[str, bytes]:
        """The files that `AutoTokenizer.from_pretrained` reads from a folder, by name."""
        with tempfile.TemporaryDirectory() as folder:
            self.own.save_pretrained(folder)
            found = filter(Path.is_file, Path(folder).rglob("*"))  # Further chat templates lie in a folder.
            return {file.relative_to(folder).as_posix(): file.read_bytes() for file in found}

    def _padded(self, name: str, rows: list[np.ndarray]) -> np.ndarray:
        filler = {"input_ids": self.own.pad_token_id, "token_type_ids": self.own.pad_token_type_id}.get(
            name, 0
        )
        padded = np.full((len(rows), max(map(len, rows))), filler, np.int8 if name == MASK else np.int32)
        for target, row in zip(padded, rows, strict=True):
            start = len(target) - len(row) if self.own.padding_side == "left" else 0
            target[start : start + len(row)] = row
        return padded


def _tidy(text: str) -> str:
    """Strip and normalise a text as a table's cells are, so that its tokens do not depend on its source."""
    return unicodedata.normalize("NFC", text.strip())
