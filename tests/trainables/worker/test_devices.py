"""All maths runs on the trial's device, at the right precision, and training does not wait for it."""

import functools
import json
import subprocess
import sys
import warnings
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch

from search_spaces.sections.recipe import Recipe
from tests import gpu
from tests.support import tiny_transformers
from tests.support.helpers import BN_MLP, accuracy, files_beside, load_model, make_task, run_trial, task_from
from tests.trainables.methods.test_contract import UNSOLVED, VARIANTS
from tests.trainables.methods.test_contract_on_tasks import TASKS
from trainables.checkpoint import model_file
from trainables.checkpoint.probes import write_probes
from trainables.in_memory import pruning
from trainables.methods.hgnp.curvature import CurvaturePenalty
from trainables.recovery.norms import EstimateNorms
from trainables.recovery.steps import Damage
from trainables.runtime.batches import are_close
from trainables.runtime.devices import tf32_convolutions
from trainables.storage.locations import Location
from trainables.storage.trial_files import PROBES
from trainables.training import resuming
from trainables.training.trainer import Segment, Trainer
from trainables.trial import Trial, perform
from trainables.worker.grants import GrantedResources, settle_into

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")

ROOM = 1 << 30
CNN = {"name": "cnn", "channels": [4, 6], "head": [16]}
CASES = {name: (BN_MLP, *each) for name, each in (VARIANTS | UNSOLVED).items()}
CASES |= {f"{name} cnn": (CNN, name, {}) for name in ("hgnp", "spline", "koopman", "spectral", "obs")}


@functools.cache
def task_on(device, model, cache):
    train = {"epochs": 2, "batch_size": 350, "lr": 0.1, "flip": True}
    data = {"name": "digits", "normalize": "standard"}
    size = "macs" if "cnn" in model else "params"
    finetune = {
        "epochs": 1,
        "distill": 0.5,
        "flip": "cnn" in model,
    }  # With a stored teacher, and a running one.
    return make_task(cache, model=json.loads(model), data=data, train=train, finetune=finetune, size=size).on(
        device, ROOM
    )


def try_case(case, device, folder):
    model, method, values = CASES[case]
    outcome = run_trial(
        task_on(device, json.dumps(model), folder / device.type), method, values, 0.8, folder / case
    )
    return [outcome.status, outcome.message, outcome.device, outcome.figures.get("val_accuracy")]


def assert_loads_on_the_cpu(case, found, folder):
    status, message, _, reported = found
    assert status == "complete" and "no diagnostics" not in message, (case, message)
    assert accuracy(load_model(folder / case), make_task().data.val) == pytest.approx(reported, abs=0.03)


@contextmanager
def counted_in_steps(events):
    """Yields the events from each epoch's first batch to its last step."""
    inside, batches = Counter(), Trainer._batches

    def counting(trainer):
        before = events.copy()
        for batch in batches(trainer):
            inside["steps"] += 1
            yield batch
        inside.update(events - before)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Trainer, "_batches", counting)
        yield inside


def with_few_samples(task):
    return task.with_data(task.data.with_splits(lambda split: split.of_rows(np.arange(14))))


def one_epoch(task, terms=()):
    segment = Segment("test", Recipe(epochs=1, batch_size=len(task.data.train) // 3 + 1, lr=0.001), terms)
    return Trainer(task.initial_model(0), segment, task, 0).epoch()


def other_steps(device, folder):
    """What the methods' cases lack, each as a function that trains."""
    resnet = with_few_samples(make_task(model="resnet18")).on(device)
    regression = task_from(**TASKS["two targets"][0](), finetune={"epochs": 1, "distill": 0.5}).on(
        device, ROOM
    )
    model, data = ({"factory": f"{tiny_transformers.__file__}:{name}"} for name in ("Encoder", "token_data"))
    tokens = with_few_samples(task_from(model=model, data=data)).on(device, ROOM)
    return {
        "hgnp on resnet18": lambda: one_epoch(resnet, [CurvaturePenalty(0.001, 0.5)]),
        "hgnp on tokens": lambda: one_epoch(tokens, [CurvaturePenalty(0.001, 0.5)]),
        "regression": lambda: run_trial(regression, "l1", {}, 0.8, folder / "regression" / "model"),
        "resident": lambda: one_epoch(make_task().on(device, ROOM)),
        "too large": lambda: one_epoch(make_task().on(device, 1000)),
    }


def stored_under_tf32(device, folder):
    """Whether the device's outputs are near enough to the CPU's to pass for them."""
    task = make_task(model="resnet20").on(device)
    model, probes = task.initial_model(0).eval(), task.data.probes()
    EstimateNorms(with_few_samples(task), 0).mend(model, Damage(), frozenset())  # As if trained.
    write_probes(Location(folder / PROBES), probes.cpu(), "input")
    with torch.no_grad(), tf32_convolutions(device):
        there = model(probes).cpu()
        model_file.save_model(model, task, Location(folder / "model"))
        return are_close(there, model_file.load_model(folder / "model", folder)(probes.cpu()))


def observe(device, events, folder):
    """tests/support/fake_device.py runs this."""
    found = {"trials": {}, "in steps": {}, "tf32 elsewhere": {}}
    for case in CASES:
        torch.set_float32_matmul_precision("high")  # As a user's file may.
        with counted_in_steps(events) as found["in steps"][case]:
            before = events["tf32"]
            found["trials"][case] = try_case(case, device, folder)
        found["tf32 elsewhere"][case] = events["tf32"] - before - found["in steps"][case]["tf32"]
    for name, train in other_steps(device, folder).items():
        with counted_in_steps(events) as found["in steps"][name]:
            train()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pruning, "_GPUS", {device.type})
        patch.setattr(gpu, "TRAIN", tuple(each[:128] for each in gpu.TRAIN))
        patch.setattr(gpu, "trained", lambda network: gpu.NETWORKS[network]().eval())
        before = events["sent ahead"]
        found["faults of prune"] = gpu.compare(device, ["obs", "edmd"])
        found["batches of prune"] = events["sent ahead"] - before
        found["language"] = gpu.language_faults(device, gpu.LANGUAGE_CASES[:2])
    return found | {"passes for the cpu": stored_under_tf32(device, folder / "probed")}


@pytest.fixture(scope="module")
def far(tmp_path_factory):
    folder = tmp_path_factory.mktemp("far")
    command = [sys.executable, "-m", "tests.support.fake_device", folder]
    ran = subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    return json.loads((folder / "found.json").read_text()) | {"folder": folder}


@pytest.mark.slow
def test_no_method_mixes_devices(far):
    assert {device for _, _, device, _ in far["trials"].values()} == {"far"}
    for case in CASES:
        assert_loads_on_the_cpu(case, far["trials"][case], far["folder"])


@pytest.mark.slow
def test_prune_works_on_the_models_device(far):
    assert far["faults of prune"] == [] and far["batches of prune"] > 0


@pytest.mark.slow
def test_a_language_model_visits_the_device_from_the_host(far):
    assert far["language"] == []


def reads_a_step(case):
    """HGNP reads which layer is the sharpest. Koopman's replayed epoch exists to write the weights down."""
    return int(case.startswith(("hgnp", "koopman")) and case != "hgnp-scoring")


@pytest.mark.slow
def test_a_step_does_not_wait_for_the_device(far):
    for case, counts in far["in steps"].items():
        assert counts["steps"] == counts["sent ahead"] > 0 and "blocking copies" not in counts, (case, counts)
        assert counts.get("reads", 0) <= counts["steps"] * reads_a_step(case), (case, counts)
    assert far["in steps"]["hgnp on resnet18"]["reads"] == far["in steps"]["hgnp on resnet18"]["steps"]


@pytest.mark.slow
def test_of_data_that_fits_only_rows_and_labels_are_sent(far):
    train = make_task().data.train
    labels, rows = train.targets.nbytes, 8 * len(train)
    assert far["in steps"]["resident"]["bytes sent"] == labels + rows
    assert far["in steps"]["too large"]["bytes sent"] == labels + train.inputs.nbytes


@pytest.mark.slow
def test_only_plain_steps_of_training_use_tf32(far):
    assert set(far["tf32 elsewhere"].values()) == {0}
    assert far["in steps"]["spline cnn"]["tf32"] > 0
    assert "tf32" not in far["in steps"]["hgnp on resnet18"] and "tf32" not in far["in steps"]["spline"]


@pytest.mark.slow
def test_a_model_that_is_stored_under_tf32_passes_its_check_on_the_cpu(far):
    assert not far["passes for the cpu"]  # It was loaded with the check, so the record is not the device's.


@needs_cuda
def test_a_step_does_not_wait_for_cuda(tmp_path, monkeypatch):
    events = Counter()
    monkeypatch.setattr(
        warnings, "showwarning", lambda message, *_: events.update(waits=int("synchronizing" in str(message)))
    )
    warnings.simplefilter("always")  # pytest puts the filters back.
    torch.cuda.set_sync_debug_mode("warn")
    try:
        for case, train in other_steps(torch.device("cuda", 0), tmp_path).items():
            with counted_in_steps(events) as counts:
                train()
            assert counts["waits"] == counts["steps"] * reads_a_step(case), (case, counts)
    finally:
        torch.cuda.set_sync_debug_mode("default")


@needs_cuda
@pytest.mark.parametrize("room", [0, ROOM])
def test_batches_on_cuda_are_those_on_the_cpu(room):
    here, there = (task.data.train for task in (make_task(), make_task().on(torch.device("cuda", 0), room)))
    for wanted, found in zip(here.batches(7), there.batches(7), strict=True):
        torch.testing.assert_close(found, wanted, check_device=False)


@needs_cuda
def test_on_cuda_a_score_has_no_tf32_error_and_a_stored_model_passes_its_check(tmp_path):
    stored_under_tf32(device := torch.device("cuda", 0), tmp_path)
    tasks = make_task(model="resnet20"), make_task(model="resnet20").on(device)
    assert are_close(*(task.initial_model(0).eval()(task.data.example()).cpu() for task in tasks), 1e-4)


@needs_cuda
@pytest.mark.parametrize("case", CASES)
def test_each_method_on_cuda(case, tmp_path):
    assert_loads_on_the_cpu(
        case, try_case(case, settle_into(GrantedResources(1, 1, True)), tmp_path), tmp_path
    )


@needs_cuda
def test_a_checkpoint_from_cuda_goes_on_on_the_cpu(tmp_path, monkeypatch):
    monkeypatch.setattr(resuming, "_LEAST_SECONDS", 0)
    trial = Trial("hgnp", {}, 0, 0.5, files_beside(tmp_path / "model"))
    first = next(perform(trial, make_task().on(settle_into(GrantedResources(1, 1, True)))))
    *_, last = perform(trial, make_task())
    assert last.status == "complete" and last.history[0] == first.history[0]


def in_both_precisions(method, values, device, path):
    for precision in ("float32", "bfloat16"):
        task = make_task(train={"epochs": 3, "batch_size": 64, "lr": 0.05, "precision": precision})
        yield run_trial(task.on(torch.device(device)), method, values, 0.7, path)


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda)])
@pytest.mark.parametrize("method", ["hgnp", "spectral", "koopman", "edmd"])
def test_mixed_precision_trains_in_bfloat16_and_keeps_float32_weights(method, device, tmp_path):
    values = {"penalty_in": "scoring"} if method == "hgnp" else {}
    exact, mixed = in_both_precisions(method, values, device, tmp_path / "model")
    assert mixed.history[-1].train_loss != exact.history[-1].train_loss
    assert mixed.figures["test_accuracy"] == pytest.approx(exact.figures["test_accuracy"], abs=0.1)
    assert {parameter.dtype for parameter in load_model(tmp_path / "model").parameters()} == {torch.float32}


def test_a_step_that_pays_hgnps_penalty_stays_in_float32(tmp_path):
    exact, mixed = in_both_precisions("hgnp", {}, "cpu", tmp_path / "model")
    assert exact.status == "complete" and mixed.history == exact.history
