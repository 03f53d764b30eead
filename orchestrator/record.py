"""What a study's folder remembers of the model and the data, so that it can stand on its own."""

import uuid

from safetensors.torch import save_file

from orchestrator.folder import StudyFolder
from orchestrator.ledger import Ledger
from search_spaces.errors import InputError
from trainables.folders import replacing
from trainables.model_file import probe_inputs
from trainables.task import Task


def record_start(task: Task, ledger: Ledger, folder: StudyFolder) -> None:
    contents = {"data": task.data.fingerprint} | {code.key: code.digest for code in task.own_methods.values()}
    if task.origin.code or task.origin.weights:
        contents["model"] = task.origin.content
    for key, digest in contents.items():
        if ledger.facts.get(key, digest) != digest:
            raise InputError(
                f"{key}: its content has changed since {folder.path} was started, so new trials could not be "
                "compared with the old. Restore it, or start a new study with --out."
            )
    folder.write_study(task.study)
    for code in task.user_code:
        code.copy_to(folder.code)
    with replacing(folder.probes_file) as partial:
        save_file({"inputs": probe_inputs(task.data).contiguous()}, partial)
    ledger.recover()
    facts = contents | {
        "id": ledger.facts.get("id") or uuid.uuid4().hex,
        "normalization": task.data.normalization,
        "classes": list(task.data.class_names),
        "reading": task.data.reading,
        "notes": task.notes,
        "finished": False,
    }
    for key, value in facts.items():
        if ledger.facts.get(key) != value:
            ledger.set_fact(key, value)
