"""Choosing the steps that suit a study's data."""

from typing import Any

from search_spaces.records.facts import WINDOWS, StudyFacts
from trainables.checkpoint.signature import cuts_photos
from trainables.export.raw.arrays import RawArrays, as_the_model_takes
from trainables.export.raw.photos import RawPhotos
from trainables.export.raw.steps import RawInputs
from trainables.export.raw.table import RawTable
from trainables.runtime.batches import Inputs


def raw_inputs(facts: StudyFacts, example: Inputs, names: Any) -> RawInputs | None:
    """The steps for a study's data, or None for texts. `example` and `names` are the model's inputs."""
    if "text" in facts.reading or WINDOWS in facts.reading:
        return None
    if "image" in facts.reading:
        return RawPhotos(facts.normalization, example, cuts_photos(facts.reading))
    if "columns" in facts.reading:
        return RawTable(facts.normalization, example, facts.reading, facts.held)
    return RawArrays(facts.normalization, facts.held or as_the_model_takes(example), example, names)
