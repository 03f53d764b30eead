"""What a study's folder remembers of its model and data, and the checks of that before the study goes on."""

import hashlib
import uuid

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.rows import Row, selected_trials
from orchestrator.search.plan import Plan
from search_spaces.errors import InputError, WorkError
from search_spaces.migrations import FORMAT, read_otherwise_today
from search_spaces.records.facts import StudyFacts
from search_spaces.sections.model import ModelSpec
from trainables.checkpoint.model_file import is_whole, load_model
from trainables.checkpoint.probes import write_held_probes, write_probes
from trainables.checkpoint.signature import input_names, output_name_for, tensor_types
from trainables.data.dataset import Dataset
from trainables.models.adapting.adoption import InTargetUnits, outputs_of
from trainables.runtime.nested import leaf_names
from trainables.storage.locations import Location
from trainables.worker.node_check import versions


def record_start(plan: Plan, ledger: Ledger, folder: StudyFolder) -> None:
    task, data = plan.task, plan.task.data
    if not ledger.rows:
        folder.require_no_results("holds no trial")
    for key, digest in task.contents.items():
        stored = ledger.facts.contents.get(key, digest)
        if stored != digest and key == "data" and read_otherwise_today(ledger.facts):
            raise InputError(
                f"data: {why_read_otherwise(ledger.facts, data)} New trials could not be compared with the "
                f"old. {folder.path} still opens and exports. To go on, start a new study with --out."
            )
        if stored != digest and not (key == "model" and stored == task.origin.content_as_written()):
            revision = ledger.facts.revision if key == "model" else None
            pinned = f" with --set model.revision={revision}" if revision else ""
            raise InputError(
                f"{key}: its content has changed since {folder.path} was started, so new trials could not be "
                f"compared with the old. Restore it{pinned}, or start a new study with --out."
            )
    if task.origin.code:
        require_the_same_network(ledger.rows, folder)
    folder.write_study(plan.study)
    for code in task.user_code:
        code.copy_to(folder.code)
    for name, content in data.tokenizer_files.items():
        Location(folder.tokenizer / name).write(content)
    model, probes = task.initial_view(seed=0), data.probes()
    write_probes(Location(folder.probes_file), probes, input_names(model, probes))
    write_held_probes(Location(folder.held_probes_file), () if data.has_free_length else data.held_probes)
    outputs = outputs_of(model, probes)
    if scale := task.objective.output_scale:
        outputs = InTargetUnits(*scale)(model, probes, outputs)
    ledger.recover()
    ledger.update_facts(
        metric=task.objective.metric,
        contents=ledger.facts.contents | task.contents,
        normalization=data.normalization,
        classes=data.class_names,
        targets=data.target_names,
        reading=data.reading,
        read_in_format=FORMAT,
        columns=data.columns,
        held=data.held,
        free_length=data.has_free_length,
        revision=task.hub.revision if task.hub else None,
        fits_a_folder=bool(task.hub) and task.conditions.uniform,
        outputs=tensor_types(outputs, leaf_names(outputs, output_name_for(plan.study.task)), task.by_block),
        output_meaning=task.objective.output_meaning,
        notes=task.notes,
        cautions=data.cautions,
        val_samples=len(data.val),
        test_samples=len(data.test),
        dense=hashlib.sha256(repr((task.fingerprint, plan.study.train)).encode()).hexdigest(),
        searched={
            cell.label: {name: getattr(domain, "log", False) for name, domain in cell.searched.items()}
            for cell in reversed(plan.cells)
            if cell.searched
        },
        finished=False,
        id=ledger.facts.id or uuid.uuid4().hex,
    )


def why_read_otherwise(facts: StudyFacts, data: Dataset) -> str:
    """Say why the data is not what an earlier release recorded, with what today's reading says of it."""
    unsaid = " ".join(note for note in data.notes if note not in facts.notes)
    return (
        "an earlier release started this study, and either the data has changed since, or that release read "
        "it otherwise (see CHANGELOG.md)." + f" Today's reading says: {unsaid}" * bool(unsaid)
    )


def record_machines(ledger: Ledger, hardware: dict[str, str], model: ModelSpec) -> None:
    """Add this run's hardware to that of the study's earlier runs, and store the libraries' versions."""
    libraries = versions("optuna", "mlflow", *model.libraries)
    ledger.update_facts(hardware=ledger.facts.hardware | hardware, versions=libraries)


def rows_with_damaged_files(rows: list[Row], folder: StudyFolder) -> list[Row]:
    """The rows whose model or scores for the test samples cannot be read. A damaged model is deleted."""
    damaged = []
    for row in rows:
        model, files = folder.model_file(row.trial), folder.files(row.trial)
        if not (row.complete and model.is_file()):
            continue
        if not is_whole(model):
            model.unlink()
            damaged.append(row)
        elif (scores := files.sample_scores.local) and scores.is_file() and not files.read_sample_scores():
            damaged.append(row)
    return damaged


def rows_without_their_model(rows: list[Row], folder: StudyFolder) -> list[Row]:
    """The winners and the unpruned rows whose model is missing, though every study keeps those."""
    selected = selected_trials(rows)
    kept = (row for row in rows if row.complete and (row.is_unpruned or row.trial in selected))
    return [row for row in kept if not folder.model_file(row.trial).is_file()]


def require_the_same_network(rows: list[Row], folder: StudyFolder) -> None:
    """Refuse a factory that cannot rebuild a stored model. It may read files that no hash covers."""
    files = (folder.model_file(row.trial) for row in rows if row.complete)
    if (file := next(filter(is_whole, files), None)) is None:
        return
    try:
        load_model(file, folder.path)
    except WorkError:
        raise InputError(
            f"model: it computes something else than when {folder.path} was started, as after an edit to a "
            "file that its factory reads. Restore that, or start a new study with --out."
        ) from None
