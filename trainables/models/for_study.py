"""Reading a study's data, model and objective, and making them agree. The data's notes say what changed."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from search_spaces.sections.data import DataSpec
from search_spaces.sections.metrics import CLASSIFICATION, LANGUAGE, REGRESSION
from search_spaces.sections.model import HubSpec
from search_spaces.study import Study
from trainables.data.classes import describe_balance, only_one_class
from trainables.data.dataset import SPLIT_TITLES, Dataset
from trainables.data.shared_samples import check_shared_samples
from trainables.data.sources.loading import NO_PREPROCESSING, load_data
from trainables.models.adapting.columns import with_columns_for_weights
from trainables.models.adapting.inputs import normalized_for, training_merit
from trainables.models.adapting.label_check.verdict import TEXT_ORDER_NOTE, check_labels
from trainables.models.adapting.labels import (
    matched_by_name,
    named_as,
    names_outputs,
    with_a_class_for_each,
    with_a_target_for_each,
)
from trainables.models.adapting.outputs import fit_objective
from trainables.models.draft import Draft, ModelSource
from trainables.models.for_language import language_for_a_study
from trainables.models.loading.hub import HubModel
from trainables.models.origin import Origin, content_hash
from trainables.objectives.base import TaskObjective
from trainables.storage.buckets import largest_file

_MOSTLY_RIGHT = 0.5


def prepare_study(
    study: Study, say: Callable[[str], None] = lambda _: None, for_trials: bool = False
) -> tuple[Origin, Dataset, TaskObjective]:
    """The model for the study's data, the data as that model wants it, and the objective for both.

    Misnumbered labels are refused only `for_trials`, so that a study that has run on them still exports.
    """
    if study.task == LANGUAGE:
        return language_for_a_study(study)
    draft, origin, data, objective = _agreed(study, say)
    if not study.model.check_labels or not _keeps_trained_head(draft, origin):
        return origin, data, objective
    verdict = check_labels(
        draft.model,
        replace(data, class_names=draft.data.class_names),  # These are the data's own, not a hub's.
        objective,
        study.data,
        lambda judges: normalized_for(
            draft.model, judges, draft.published, data, _spec_if_weights_decide(draft)
        ),
        way_out="`model.check_labels: false`" if for_trials else None,
    )
    if verdict.reordered:
        origin, data, objective = prepare_study(
            study.model_copy(update={"data": verdict.reordered}), say, for_trials
        )
        return origin, data.with_notes(TEXT_ORDER_NOTE), objective
    return origin, data.with_cautions(*verdict.cautions), objective


def _agreed(study: Study, say: Callable[[str], None]) -> tuple[Draft, Origin, Dataset, TaskObjective]:
    """The draft that suits the data, with its completed model, data and objective."""
    source, data = _read(study, say)
    data = data.with_notes(*check_shared_samples(data, refuse=not study.data.allow_overlap))
    if (hub := source.hub) and study.task == CLASSIFICATION and not study.model.weights:
        must = study.train.epochs == 0 and not study.data.classes and len(hub.config.labels) > 1
        data = matched_by_name(data, hub.config.labels, must)
    draft = Draft(source, data)
    if (whole_head := _for_the_trained_head(study, data, draft)) is not None:
        origin, fitted, objective = _completed(whole := Draft(source, whole_head))
        # Labels from 0 to 9 may well be new classes, for a pretrained model that is to be trained on them.
        certain = data.unlabelled or study.train.epochs == 0 or whole_head.class_names[-1] in data.class_names
        if certain or training_merit(origin.model(0), objective, fitted) > _MOSTLY_RIGHT:
            return whole, origin, fitted, objective
    if data.classes == 1:
        raise only_one_class(data.class_names[0])
    return draft, *_completed(draft)


def _read(study: Study, say: Callable[[str], None]) -> tuple[ModelSource, Dataset]:
    """Open the model's source, and read the data: as a Hugging Face model wants it, and split for weights."""
    spec, hub = study.model, None
    if isinstance(spec, HubSpec) and not study.data.factory:
        hub = HubModel.open(spec, reads_text=bool(study.data.text))
    models_own = hub.preprocessing(study.data) if hub else NO_PREPROCESSING
    if hub and models_own.framing and study.data.normalize == "auto" and not study.data.mean:
        hub = hub.with_config(processor=hub.processor_settings())
    load = partial(
        load_data,
        task=study.task,
        say=say,
        models_own=models_own,
        largest_file=largest_file(study.storage),
    )
    data = load(study.data, trained=study.context.has_weights)
    if isinstance(spec, HubSpec) and study.data.factory:  # Only its samples show whether they are texts.
        hub = HubModel.open(spec, isinstance(example := data.example(), dict) and "input_ids" in example)
    source = ModelSource(study, hub)
    load_for_weights = partial(load, trained=True)

    def is_trained(reading: Dataset) -> bool:
        return bool(Draft(source, reading).trained_outputs())

    fitted = with_columns_for_weights(data, study.data, load_for_weights, is_trained)
    may_load_weights = source.code and not study.context.has_weights and fitted is data
    could_be_fairer = study.data.val_fraction is None and len(data.cut_from_training) == 1
    if may_load_weights and could_be_fairer and is_trained(data):
        return source, load_for_weights(study.data)
    return source, fitted


def _for_the_trained_head(study: Study, data: Dataset, draft: Draft) -> Dataset | None:
    """The data with a class or a target for each output of the trained weights, if it has fewer."""
    if study.task == REGRESSION and data.unlabelled and (outputs := draft.trained_outputs()):
        return with_a_target_for_each(data, outputs)
    new_head = study.train.epochs > 0 and (study.model.last_layer == "per_class" or bool(study.data.name))
    if study.task != CLASSIFICATION or study.data.classes or new_head or not names_outputs(data, sys.maxsize):
        return None
    classes = (outputs := draft.trained_outputs()) and max(outputs, 2)
    lacks_some = data.classes < classes and names_outputs(data, classes)
    return with_a_class_for_each(data, classes) if lacks_some else None


def _completed(draft: Draft) -> tuple[Origin, Dataset, TaskObjective]:
    """Give the draft its weights, and then choose the inputs' scale and the objective that suit those."""
    origin = draft.finish()
    study, hub, data = draft.source.study, draft.source.hub, draft.data
    if hub and f"{draft.head}.weight" in origin.weights and not study.model.weights:
        data = named_as(data, hub.config.labels)
    data = data.with_notes(*(hub.notes if hub else ()))
    if data.unlabelled:
        data = data.with_notes(
            f"The {' and '.join(data.unlabelled)} samples have no targets, so the given weights' outputs "
            "stand in for them. Scores there show agreement with those weights."
        )
    trained = _keeps_trained_head(draft, origin)
    data, objective = fit_objective(
        draft.model,
        data,
        draft.source.objective or study.task,
        metric=study.metric,
        trained=trained,
        resized=bool(draft.resized),
        spec=_spec_if_weights_decide(draft),
        published=draft.published,
    )
    data = data.with_notes(*describe_balance(data, objective.metric))
    data = data.with_cautions(*_perhaps_seen(data)) if trained else data
    return replace(origin, content=content_hash(origin, draft.model)), data, objective


def _keeps_trained_head(draft: Draft, origin: Origin) -> bool:
    return f"{draft.head}.weight" in origin.weights and not draft.resized


def _spec_if_weights_decide(draft: Draft) -> DataSpec | None:
    """The study's `data`, if the scale of the inputs is to suit trained weights."""
    study = draft.source.study
    return study.data if draft.published or study.model.weights or study.train.epochs == 0 else None


def _perhaps_seen(data: Dataset) -> list[str]:
    """What a user with trained weights must know of the splits that were cut from the training data."""
    titles = [SPLIT_TITLES[name] for name in data.cut_from_training if name not in data.unlabelled]
    caution = (
        f"The {' and '.join(titles)} samples were cut from the training data, so their scores are fair only "
        "if the given weights have not seen them. Otherwise give data that the weights were not trained on."
    )
    return [caution] * bool(titles)
