"""What is known of a study beyond its file. The ledger stores it, and every view of the study reads it."""

import math
from typing import Any

from pydantic import BaseModel

from search_spaces.domains import Value
from search_spaces.sections.latency import LatencyTable
from search_spaces.sections.metrics import ACCURACY, Metric

MASK = "attention_mask"  # The input that tells tokens from padding.
WINDOWS = "windows"  # The key in the `reading` of a language model's data.
REVERSED_CHANNELS = "reversed_channels"  # The key in a normalisation that ends by turning RGB into BGR.
IN_FLOAT64 = "in_float64"  # The key in a normalisation that must come before the rounding to float32.


class LatencySetting(BaseModel, frozen=True):
    """Where and how the models were timed."""

    node: str
    device: str
    threads: int
    batch: int
    runtime: str = "torch"


class TensorType(BaseModel, frozen=True):
    """One of a model's inputs or outputs. The shape leaves out the batch, and has -1 for a free size."""

    dtype: str
    shape: tuple[int, ...]


class HeldInputs(BaseModel, frozen=True):
    """The input arrays as the user's data holds them, before they are cast, turned or normalised."""

    types: tuple[TensorType, ...]
    channels_last: bool = False
    # For a table, by column: what fills an empty cell, and the category of each other spelling that it has.
    fills: dict[str, str | float] = {}
    spellings: dict[str, dict[str, str]] = {}

    @classmethod
    def of(cls, arrays: list[Any], channels_last: bool = False) -> "HeldInputs":
        types = tuple(TensorType(dtype=each.dtype.name, shape=each.shape[1:]) for each in arrays)
        return cls(types=types, channels_last=channels_last)

    @property
    def values(self) -> int:
        """The number of values in one sample."""
        return sum(math.prod(each.shape) for each in self.types)


class SweptSetting(BaseModel, frozen=True):
    """A setting that a sweep varies."""

    values: tuple[Value, ...]
    log: bool = False
    paper: Value = None  # The paper's value, or for a user's method its default. The grid may lack it.
    centre: Value = None  # The grid's nearest to that. It holds while other settings are varied alone.


class StudyFacts(BaseModel, frozen=True):
    """What a study has found out about its data, model and machines. The defaults hold before it starts."""

    id: str = ""
    finished: bool = False
    seconds: float = 0.0

    contents: dict[str, str] = {}  # By study key: a hash of the data, the weights or the user's code.
    dense: str = ""  # A hash of all that decides the dense model.
    searched: dict[str, dict[str, bool]] = {}  # By label and setting: whether its scale is logarithmic.
    swept: dict[str, dict[str, SweptSetting]] = {}  # In a sweep, by label and setting.

    metric: Metric = ACCURACY
    classes: list[str] = []
    targets: list[str] = []
    val_samples: int = 0
    test_samples: int = 0
    reading: dict[str, Any] = {}  # How a file becomes an input.
    read_in_format: int = 0  # The format of the version that last read the data, if it has said so.
    columns: dict[str, str] = {}  # How each of a table's columns was read, in words.
    held: HeldInputs | None = None
    free_length: bool = False  # Whether the inputs are tokens, of any number.
    revision: str | None = None  # The revision of a model from the Hugging Face hub.
    fits_a_folder: bool = False  # Whether every model keeps to what its Hugging Face config can state.
    normalization: dict[str, Any] = {}
    outputs: dict[str, TensorType] = {}
    output_meaning: str = "logits: one score for each class"
    notes: list[str] = []
    cautions: list[str] = []  # The notes that are shown with the results.

    hardware: dict[str, str] = {}  # Each node's hardware.
    versions: dict[str, str] = {}
    latency: LatencySetting | None = None
    latency_table: LatencyTable | None = None  # A study with `size: latency` keeps to it on any machine.


def number_columns(reading: dict[str, Any]) -> list[str]:
    """A table's columns that are not one-hot encoded, in its order."""
    encoded = {f"{column}={each}" for column, values in reading.get("one_hot", {}).items() for each in values}
    return [name for name in reading["columns"] if name not in encoded]
