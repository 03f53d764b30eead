"""Making a language model and its text agree, for a study and for `prune`.

The readers of files and of the hub are imported late, since `prune` on tokens does without their libraries.
"""

from dataclasses import replace
from typing import Any

from torch import nn

from search_spaces.errors import InputError
from search_spaces.sections.data import DataSpec
from search_spaces.sections.model import HubSpec
from search_spaces.study import Study
from trainables.data.dataset import Dataset
from trainables.data.sources.text.corpus import Vocabulary, as_windows, load_corpus, read_windows
from trainables.data.windows import for_prune
from trainables.models.adapting.language import language_objective
from trainables.models.loading.hub_config import HubConfig
from trainables.models.origin import Origin, content_hash
from trainables.objectives.language import Language
from trainables.runtime.user_code import blamed_on

_JUDGED_WINDOWS = 8


def language_for_a_study(study: Study) -> tuple[Origin, Dataset, Language]:
    from trainables.models.draft import Draft, ModelSource
    from trainables.models.loading.hub import HubModel

    hub = HubModel.open(study.model, True, generates=True) if isinstance(study.model, HubSpec) else None
    source = ModelSource(study, hub)
    vocabulary = hub.vocabulary() if hub else _vocabulary_of(source.unfitted())
    origin = (draft := Draft(source, load_corpus(study.data, vocabulary))).finish()
    data = draft.data.with_notes(*(hub.notes if hub else ()))
    return (
        replace(origin, content=content_hash(origin, draft.model)),
        data,
        language_objective(draft.model, data),
    )


def language_for_prune(model: nn.Module, spec: DataSpec | None, given: Any) -> tuple[Dataset, Language]:
    vocabulary = _vocabulary_of(model)
    if spec and (spec.val or spec.test):
        raise InputError(
            "data: `prune` holds out what it needs, and scores no test set. Drop `val` and `test`."
        )
    with blamed_on("data"):
        windows = read_windows(spec, vocabulary)["train"] if spec else as_windows(given, vocabulary)
    data = for_prune(windows, _JUDGED_WINDOWS)
    return data, language_objective(model, data)


def _vocabulary_of(model: Any) -> Vocabulary:
    """What a model of transformers says of its tokens. Its tokenizer lies where the model was read from."""
    if not type(getattr(model, "config", None)).__module__.startswith("transformers."):
        return Vocabulary()
    from trainables.models.loading.hub import HubModel

    if getattr(model, "get_output_embeddings", object)() is None:
        raise InputError(
            f"model: a {type(model).__name__} predicts no tokens. Load it with AutoModelForCausalLM."
        )
    config = HubConfig.read(model.config.to_json_string(use_diff=False), True, None, generates=True)
    return HubModel(model.name_or_path, config).vocabulary()
