import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pydmd import DMD

from tests.support.helpers import CNN, MLP, make_task, run_trial
from trainables.methods.koopman.dmd import MAX_BYTES, MAX_INTERVALS, decompose, record_epoch, recorded_steps
from trainables.methods.registry import make_method
from trainables.outcome import NotApplicable
from trainables.surgery.masks import flattened
from trainables.training.dense import DenseRun

pytestmark = pytest.mark.filterwarnings("ignore:Input data condition number")


def scaled_mode_near(modes, eigenvalue):
    index = int((modes.eigenvalues - eigenvalue).abs().argmin())
    return complex(modes.eigenvalues[index]), modes.scaled(index).numpy()


@pytest.mark.parametrize(("parameters", "steps"), [(5000, 4), (5000, 30), (6, 30)])
def test_a_known_linear_system(parameters, steps):
    """With more steps than modes or parameters, the snapshots are rank-deficient."""
    rates = np.array([1, 0.9, 0.6, -0.5])
    vectors = np.random.default_rng(0).normal(size=(4, parameters))
    modes = decompose(rates ** np.arange(steps + 1)[:, None] @ vectors)
    assert len(modes.eigenvalues) == 4
    for rate, vector in zip(rates, vectors, strict=True):
        eigenvalue, mode = scaled_mode_near(modes, rate)
        assert eigenvalue == pytest.approx(rate, abs=1e-7)
        np.testing.assert_allclose(mode, vector, atol=1e-6)


def test_weights_that_never_move_are_their_own_fixed_point():
    theta = np.random.default_rng(0).normal(size=50).astype(np.float32)
    eigenvalue, mode = scaled_mode_near(decompose(np.tile(theta, (9, 1))), 1)
    assert eigenvalue == pytest.approx(1)
    np.testing.assert_allclose(mode, theta, atol=1e-12)


@pytest.mark.parametrize(("model", "epoch"), [(MLP, 1), (MLP, 3), (CNN, 2)])
def test_real_training_gives_pydmds_modes_and_mask(model, epoch, tmp_path):
    task = make_task(model=model)
    with record_epoch(task, DenseRun(0), epoch) as file:
        snapshots = file[:, :]
    peer = DMD(svd_rank=-1, exact=True).fit(snapshots.T.astype(np.float64))
    modes = decompose(snapshots)
    assert len(modes.eigenvalues) == len(peer.eigs)
    for index, wanted in enumerate(peer.eigs):
        eigenvalue, mode = scaled_mode_near(modes, wanted)
        assert eigenvalue == pytest.approx(wanted, abs=1e-6)
        np.testing.assert_allclose(mode, peer.modes[:, index] * peer.amplitudes[index], atol=1e-5)

    top = np.abs(peer.eigs - 1).argmin()
    scores = np.abs(peer.modes[:, top] * peer.amplitudes[top])
    masks = make_method("koopman", {"epoch": epoch}, task, 0, 0.3).prune().masks
    kept = torch.cat([mask.flatten() for mask in masks.values()]).bool().numpy()
    assert scores[kept].min() >= scores[~kept].max()


def test_snapshots_run_from_one_checkpoint_of_the_dense_run_to_the_next(tmp_path):
    task = make_task(model=CNN)
    with record_epoch(task, DenseRun(0), 2) as file:
        snapshots = np.hstack([file[:, :100], file[:, 100:]])
        assert len(snapshots) == task.data.train.batch_count(64) + 1
        for snapshot, epochs in ((snapshots[0], 1), (snapshots[-1], 2)):
            assert np.array_equal(snapshot, flattened(DenseRun(0).after(epochs, task).model))
    assert not list(tmp_path.iterdir())


@given(st.integers(1, 100_000), st.integers(1, 10**8))
def test_long_epochs_are_strided_evenly_up_to_the_last_step(steps, parameters):
    recorded = recorded_steps(steps, parameters)
    assert recorded[-1] == steps and 2 <= len(recorded) <= MAX_INTERVALS + 1
    assert 4 * parameters * len(recorded) <= MAX_BYTES


def test_finishing_under_a_full_mask_is_the_dense_run(tmp_path):
    task = make_task(finetune={"epochs": 0})
    dense = run_trial(task, "dense", {}, None, tmp_path / "dense")
    finished = run_trial(task, "koopman", {"epoch": 1}, 1.0, tmp_path / "finished")
    assert finished.history == dense.history[1:]
    assert finished.figures["train_macs"] == dense.figures["train_macs"]
    assert (
        run_trial(task, "koopman", {"epoch": 1, "finish_training": False}, 1.0, tmp_path / "m").history == []
    )


def path_of(eigenvalues, sizes, steps=8):
    modes = np.random.default_rng(0).normal(size=(len(sizes), 40, 2)).view(complex)[..., 0]
    modes = np.where(np.isreal(eigenvalues)[:, None], modes.real, modes) * np.array(sizes)[:, None]
    return modes, (np.array(eigenvalues) ** np.arange(steps)[:, None] @ modes).real


def test_kgp_takes_the_largest_mode_with_a_real_eigenvalue_between_0_and_1():
    modes, snapshots = path_of([1, 0.9, 0.4, -0.5, 0.5 + 0.5j, 1.2], [9, 1, 2, 5, 20, 7], steps=12)
    found = decompose(snapshots)
    assert found.eigenvalues[found.decaying].item() == pytest.approx(0.4, abs=1e-5)
    np.testing.assert_allclose(found.scaled(found.decaying).abs(), abs(modes[2]), atol=1e-3)
    assert found.norms[found.decaying].item() == pytest.approx(np.linalg.norm(modes[2]), rel=1e-4)


def test_without_such_a_mode_kgp_takes_the_largest_that_decays():
    modes, snapshots = path_of([1, -0.5, 0.5 + 0.5j], [9, 1, 6])
    found = decompose(snapshots)
    np.testing.assert_allclose(found.scaled(found.decaying).abs(), abs(modes[2]) / 2, atol=1e-5)
    assert decompose(path_of([1, 1.2], [9, 1])[1]).decaying is None


def test_the_trial_says_when_kgps_mode_is_a_stand_in():
    task, said = make_task(train={"epochs": 6, "batch_size": 64, "lr": 0.05}), []
    for epoch in range(1, 7):
        method = make_method("koopman", {"score": "gradient", "epoch": epoch}, task, 0, 0.5)
        pruned = method.prune()
        spectrum = method.diagnose(pruned.model)["koopman_spectrum"]
        real, imaginary = spectrum["eigenvalues"][spectrum["used"]]
        said.append(bool(pruned.notes))
        assert said[-1] != (imaginary == 0 and 0 < real < 1)
    assert any(said)


def test_the_fixed_points_distance_is_what_is_left_to_decay():
    modes, snapshots = path_of([1, 0.9], [9, 20], steps=12)
    found, last = decompose(snapshots), snapshots[-1]
    distance = found.distance_from_the_end(found.scaled(found.fixed_point))
    assert distance == pytest.approx(np.linalg.norm(modes[0] - last) / np.linalg.norm(last), rel=1e-3)


def test_the_trial_says_when_the_fixed_point_lies_far_away():
    task = make_task(train={"epochs": 6, "batch_size": 64, "lr": 0.05})
    early, late = (make_method("koopman", {"epoch": epoch}, task, 0, 0.5).prune() for epoch in (2, 6))
    assert late.figures["fixed_point_distance"] < 0.1 < early.figures["fixed_point_distance"]
    assert "lies far from the current weights" in early.notes[0] and late.notes == []


def test_an_epoch_of_one_step_has_no_gradient_mode():
    with pytest.raises(NotApplicable, match="decays"):
        make_method("koopman", {"score": "gradient"}, make_task(train={"batch_size": 5000}), 0, 0.5).prune()


def test_overlaps_are_those_of_the_other_methods_masks():
    task = make_task()

    def kept(method, epoch):
        masks = make_method(method, {"epoch": epoch}, task, 0, 0.2).prune().masks
        return set(torch.cat([mask.flatten() for mask in masks.values()]).nonzero().flatten().tolist())

    method, own = make_method("koopman", {}, task, 0, 0.2), kept("koopman", 3)
    found = method.diagnose(method.prune().model)["mask_overlap"]
    for other in ("koopman", "magnitude"):
        assert found[other] == [len(own & kept(other, epoch)) / len(own) for epoch in found["epochs"]]
    assert found["epochs"] == [1, 2, 3] and found["koopman"][0] < found["koopman"][2] == 1


def test_layer_scope_keeps_the_same_share_of_every_layer():
    masks = make_method("koopman", {"scope": "layer"}, make_task(), 0, 0.25).prune().masks
    for layer in ("fc1", "fc2", "fc3", "out"):
        both = torch.cat([masks[f"{layer}.weight"].flatten(), masks[f"{layer}.bias"]])
        assert both.sum().item() == pytest.approx(len(both) / 4, abs=1)
