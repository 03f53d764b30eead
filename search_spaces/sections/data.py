"""The `data:` section."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import Field, JsonValue, field_validator, model_validator

from search_spaces.errors import KeyProblem
from search_spaces.folders import cache_folder
from search_spaces.reading.frames import AS_A_TABLE, FILE_KEYS, FRAMES, is_frame, saved, source_name
from search_spaces.reading.references import Reference
from search_spaces.sections.base import Count, Fraction, Listed, Positive, Real, Section, Seed, Whole, as_list
from search_spaces.sections.metrics import CLASSIFICATION, LANGUAGE, REGRESSION

DataName = Literal[
    "digits", "x-shape", "mnist", "fashion-mnist", "cifar10", "cifar100", "flowers102", "cub200", "imagenet"
]
DATA_SETS = get_args(DataName)

JSON_LINES = (".jsonl", ".ndjson", ".json")
PARQUET = (".parquet", ".pq")
WORKBOOKS = (".xlsx", ".xlsm")
TABLES_OF_TEXTS = (".csv", ".tsv", ".tab", *JSON_LINES, *PARQUET, *WORKBOOKS)  # Any other file is one text.

_COMPRESSED = (".gz", ".bz2", ".xz", ".zst", ".zip")
_TABLES = (".txt", *TABLES_OF_TEXTS)
_OF_ANY_SIZE = ("folder", "flowers102", "cub200", "imagenet")
_OWN_KEYS = {
    **dict.fromkeys(
        ("target", "test", "val", "group", "order_by", "decimal", "encoding", "sheet"),
        ("table", "table of texts"),
    ),
    "max_length": ("table of texts",),
    **dict.fromkeys(("drop", "keep"), ("table",)),
    "args": ("factory",),
}
_OF_ANY_CORPUS = {"max_length", "max_windows", "val_fraction", "train_fraction", "allow_overlap"}
_OF_A_CORPUS = {"path": {"val", "test", "text", "encoding", "sheet"}, "factory": {"args"}}
_FOR_LANGUAGE = " For a language model, set `task: language`."


class DataSpec(Section):
    """Where the data lies, and how it is read, split and normalised."""

    main_key = "name"

    name: DataName | None = None
    path: str | None = None
    factory: Reference | None = None
    args: dict[str, JsonValue] = {}
    root: str | None = None
    download: bool = True
    image_size: Annotated[Whole, Field(ge=4, le=1024)] | None = None
    target: str | list[str] | None = None
    text: str | list[str] | None = None
    test: str | None = None
    val: str | None = None
    group: str | None = None  # The column whose equal values stay in one split.
    order_by: str | None = None  # The column whose latest rows are held out.
    max_length: Annotated[Whole, Field(ge=4, le=32_768)] | None = None
    max_windows: Count = 64  # A language model is scored on at most so many, in validation and in the test.
    drop: Annotated[list[str], Listed] = []
    keep: Annotated[list[str], Listed] = []  # Columns that are inputs even if they would be left out.
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    classes: list[str] = []
    normalize: Literal["auto", "standard", "unit", "imagenet", "none"] = "auto"
    mean: Annotated[list[Real], Listed] = []
    std: Annotated[list[Positive], Listed] = []
    val_fraction: Annotated[Real, Field(gt=0, lt=1)] | None = None  # A share of the training data.
    train_fraction: Fraction = 1.0
    split_seed: Seed = 0
    allow_overlap: bool = False  # Whether equal inputs may lie in several splits.

    @property
    def form(self) -> str:
        """The kind of source: a built-in set's name, factory, table, table of texts, arrays or folder."""
        if self.path is None:
            return self.name or "factory"
        if self.text:
            return "table of texts"
        if (suffix := suffix_of(path := Path(self.path))) == ".npz":
            return "arrays"
        return "table" if suffix in _TABLES or (self.target and not path.is_dir()) else "folder"

    @property
    def targets(self) -> list[str]:
        return as_list(self.target)

    @property
    def texts(self) -> list[str]:
        return as_list(self.text)

    @property
    def is_image_files(self) -> bool:
        return self.form in _OF_ANY_SIZE

    @property
    def comes_in_classes(self) -> bool:
        return self.form not in ("table", "table of texts", "arrays", "factory")

    def require_fit_for(self, task: str) -> None:
        if task == LANGUAGE:
            self._require_a_corpus()
            return
        if "max_windows" in self._changed_keys:
            raise KeyProblem(("max_windows",), f"this task has no windows. Drop this key.{_FOR_LANGUAGE}")
        for key, forms in _OWN_KEYS.items():
            if getattr(self, key) and self.form not in forms:
                remedy = "Name the texts' column in `text`, or drop it" if self.form == "table" else "Drop it"
                raise KeyProblem((key,), f"this key is for a {forms[0]}, and {self} is none. {remedy}.")
        if self.form in _OWN_KEYS["target"] and not self.target:
            may_be_a_corpus = bool(self.text) or suffix_of(Path(str(self.path))) in (".txt", *JSON_LINES)
            problem = "a table needs `target`: the name of the column to predict."
            raise KeyProblem((), problem + _FOR_LANGUAGE * may_be_a_corpus)
        if task == CLASSIFICATION and len(self.targets) > 1:
            raise KeyProblem(("target",), "a classifier has one target. For several, set `task: regression`.")
        if task == REGRESSION and self.comes_in_classes:
            raise KeyProblem((), f"{self} comes in classes. Regression takes a table, arrays or a factory.")
        if task == REGRESSION and self.classes:
            raise KeyProblem(("classes",), "regression has no classes. Drop this key.")

    @property
    def _changed_keys(self) -> list[str]:
        return [*self.model_dump(exclude_defaults=True)]

    def _require_a_corpus(self) -> None:
        if self.name:
            raise KeyProblem((), f"{self} holds no text. For a language model, give a file's `path`.")
        source = "path" if self.path else "factory"
        for key in self._changed_keys:
            if key not in {source, *_OF_A_CORPUS[source], *_OF_ANY_CORPUS}:
                raise KeyProblem(
                    (key,), f"a language model's text from a {source} has no use for this. Drop it."
                )
        if len(self.texts) > 1:
            raise KeyProblem(("text",), "a language model reads one column. Name that alone.")

    @model_validator(mode="before")
    @classmethod
    def _no_bare_frame(cls, given: Any) -> Any:
        if is_frame(given):
            raise ValueError(f"a DataFrame alone names no target. {AS_A_TABLE}")
        return given

    @field_validator(*FILE_KEYS, mode="before")
    @classmethod
    def _frames_as_files(cls, given: Any) -> Any:
        if is_frame(given):
            return saved(given, cache_folder() / FRAMES)
        return os.fspath(given) if isinstance(given, os.PathLike) else given

    @field_validator("encoding")
    @classmethod
    def _known_to_python(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except LookupError:
            raise ValueError(f"unknown encoding {name!r}. Give a name such as cp1252 or shift_jis.") from None
        return name

    @field_validator("target", "text", mode="before")
    @classmethod
    def _names_once_each(cls, written: Any) -> Any:
        names = as_list(written)
        if not isinstance(names, list) or not all(isinstance(name, str | int | float) for name in names):
            raise ValueError(f"expected a column's name or a list of names, got {written!r}.")
        if len(set(names)) < len(names):
            raise ValueError("a column is repeated. List each one once.")
        return written

    @model_validator(mode="after")
    def _keys_go_together(self) -> "DataSpec":
        if [self.name, self.path, self.factory].count(None) != 2:
            raise KeyProblem((), f"give either a `path`, a `factory` or a `name`: {', '.join(DATA_SETS)}.")
        if self.text and not self.path:
            raise KeyProblem(("text",), f"this key is for a table, and {self} is none. Drop it.")
        if len(self.texts) > 2:
            raise KeyProblem(("text",), "a model takes one text or a pair. List two columns at most.")
        if self.image_size and not self.is_image_files:
            raise KeyProblem(("image_size",), f"{self} comes in one size. Drop this key.")
        if self.val and self.val_fraction:
            raise KeyProblem(("val_fraction",), "`val` names the validation data. Drop one of the two.")
        if both := {*map(str.casefold, self.keep)} & {*map(str.casefold, [*self.drop, *self.targets])}:
            raise KeyProblem(("keep",), f"{both.pop()!r} is dropped or the target, so it cannot be an input.")
        if bool(self.mean) != bool(self.std) or (self.mean and self.normalize != "auto"):
            raise KeyProblem((), "give both `mean` and `std`, or `normalize`, or none of them.")
        if len(set(self.classes)) < len(self.classes):
            raise KeyProblem(("classes",), "a class is repeated. List each one once.")
        return self

    def __str__(self) -> str:
        return source_name(str(self.name or self.path or self.factory))


def suffix_of(path: Path) -> str:
    """The ending that shows a file's format, behind that of any compression."""
    return (path.with_suffix("") if path.suffix.lower() in _COMPRESSED else path).suffix.lower()
