"""What a study's folder remembers of the model and the data, so that it can stand on its own."""

import hashlib
import uuid

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.ledger import Ledger
from orchestrator.search.plan import Plan
from search_spaces.errors import InputError
from trainables.deploy.model_file import probe_inputs
from trainables.storage.locations import Location
from trainables.training.checkpoints import packed
from trainables.worker.node_check import versions


def record_start(plan: Plan, ledger: Ledger, folder: StudyFolder) -> None:
    task = plan.task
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
    Location(folder.probes_file).write(packed({"inputs": probe_inputs(task.data)}))
    ledger.recover()
    facts = contents | {
        "id": ledger.facts.get("id") or uuid.uuid4().hex,
        "normalization": task.data.normalization,
        "classes": list(task.data.class_names),
        "reading": task.data.reading,
        "notes": task.notes,
        "test_samples": len(task.data.test),
        "dense": hashlib.sha256(repr((task.fingerprint, task.study.train)).encode()).hexdigest(),
        "searched": {
            cell.label: {name: getattr(domain, "log", False) for name, domain in cell.searched.items()}
            for cell in reversed(plan.cells)
            if cell.searched
        },
        "finished": False,
    }
    for key, value in facts.items():
        if ledger.facts.get(key) != value:
            ledger.set_fact(key, value)


def record_machines(ledger: Ledger, hardware: dict[str, str]) -> None:
    """Of every run that the study has had."""
    ledger.set_fact("hardware", ledger.facts.get("hardware", {}) | hardware)
    ledger.set_fact("versions", versions("optuna", "mlflow", "torch-pruning"))
