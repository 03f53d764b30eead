import itertools
import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import prunetune
from search_spaces.reading.study_file import read_study
from tests.support.helpers import CNN, MLP, make_task, run_trial, small_study
from trainables.methods.registry import make_method
from trainables.methods.spline.partition import PartitionDistances, ticket_epoch
from trainables.methods.spline.picture import partition_picture
from trainables.methods.spline.redundancy import (
    common_dimension,
    merge_into_twins,
    partition_lines,
    redundancy,
    removals,
)
from trainables.surgery.cutting import cut
from trainables.task import Task
from trainables.training.dense import DenseRun
from trainables.training.stages import fetch


def removal_order(w, b, rho):
    return removals(w, b, rho).order


def brute_force_order(w, b, rho):
    def redundancy(pair):
        i, j = pair
        cosine = sum(x * y for x, y in zip(w[i], w[j], strict=True)) / (math.hypot(*w[i]) * math.hypot(*w[j]))
        return 1 - abs(cosine) + rho * abs(b[i] - b[j])

    alive, order = list(range(len(w))), []
    while len(alive) > 1:
        weaker = min(min(itertools.combinations(alive, 2), key=redundancy), key=lambda k: math.hypot(*w[k]))
        alive.remove(weaker)
        order.append(weaker)
    return order + alive


@given(st.integers(1, 24), st.integers(2, 6), st.floats(0, 2), st.integers(0, 999))
def test_the_order_is_that_of_a_fresh_search_for_each_removal(units, inputs, rho, seed):
    generator = torch.Generator().manual_seed(seed)
    w, b = torch.randn(units, inputs + 1, generator=generator, dtype=torch.float64).split([inputs, 1], dim=1)
    assert removal_order(w, b, rho).tolist() == brute_force_order(w.tolist(), b.flatten().tolist(), rho)


def test_rho_decides_between_a_parallel_line_and_a_near_one():
    w = torch.tensor([[2.0, 0], [-1, 0], [1.5, 0.5]], dtype=torch.float64)
    b = torch.tensor([[0.0], [5], [0]], dtype=torch.float64)
    assert removal_order(w, b, rho=0)[0] == 1
    assert removal_order(w, b, rho=1)[0] == 2


def test_coupled_layers_do_not_multiply_rho():
    w, b = torch.randn(5, 4, generator=torch.Generator().manual_seed(0)).double().split([3, 1], dim=1)
    torch.testing.assert_close(redundancy(w.repeat(1, 3), b.repeat(1, 3), 0.4), redundancy(w, b, 0.4))


@pytest.mark.parametrize(("copies", "words"), [(0, "none of the 12"), (3, "only 3 of the 12"), (12, None)])
def test_it_reports_the_removed_pairs_cosine_and_says_if_they_are_no_duplicates(copies, words):
    model = nn.Sequential(nn.Linear(40, 24), nn.ReLU(), nn.Linear(24, 2))
    with torch.no_grad():  # All rows are 60° apart, but for the copies.
        model[0].weight.copy_(torch.eye(40)[:24] + torch.eye(40)[-1])
        model[0].weight[24 - copies :] = -2 * model[0].weight[:copies]
        model[0].bias.zero_()
    with warnings.catch_warnings(record=True, action="always") as said:
        prunetune.prune(model, "spline", 0.5, torch.randn(64, 40), size="units")
    notes = [str(each.message) for each in said if "near-duplicate" in str(each.message)]
    assert [words in note and "median |cos| 0.50" in note for note in notes] == [True] * bool(words)


def test_the_cosine_is_a_column(tmp_path):
    task = make_task(model=MLP | {"hidden": [24]}, size="units")
    w, b = partition_lines(DenseRun(0).model(task), task.groups[0], {})
    found = removals(w, b, 0.05)
    cosines = torch.cosine_similarity(w[found.order[:12]], w[found.twins[:12]]).abs()
    figures = run_trial(task, "spline", {}, 0.5, tmp_path / "m").figures
    assert figures["pair_cosine"] == pytest.approx(float(cosines.median()))


def test_a_ticket_can_go_straight_to_retraining(tmp_path):
    task, values = (
        make_task(train={"epochs": 6}),
        {"early_bird": True, "threshold": 1, "finish_training": False},
    )
    assert run_trial(task, "spline", values, 0.5, tmp_path / "m").figures["epochs"] == 4 + 1


def test_a_unit_without_weights_goes_first():
    w = torch.tensor([[1.0, 0], [0, 0], [0, 1]], dtype=torch.float64)
    assert removal_order(w, torch.zeros(3, 1, dtype=torch.float64), rho=0.05)[0] == 1


@torch.no_grad()
def test_folded_lines_give_the_pre_activations_and_coupled_rows_are_joined():
    task = make_task(model=CNN)
    model, x = DenseRun(0).final(task).model.eval(), task.data.example()
    group = task.groups[0]
    assert group.producers == ("stem.0", "stage1.0.branch.3")
    w, b = partition_lines(model, group, task.norm_after)
    assert (w.shape, b.shape) == ((4, 9 + 36), (4, 2))
    folded = torch.conv2d(x.double(), w[:, :9].reshape(4, 1, 3, 3), b[:, 0], padding=1)
    torch.testing.assert_close(folded.float(), model.stem[:2](x))


def test_the_projection_is_numpys_and_keeps_parallel_rows_parallel():
    generator = np.random.default_rng(0)
    wide, narrow = generator.normal(size=(9, 30)), generator.normal(size=(12, 4))
    wide[1] = -3 * wide[0]
    projected, whole = (w.numpy() for w in common_dimension([torch.tensor(wide), torch.tensor(narrow)]))
    axes = np.linalg.eigh(wide.T @ wide).eigenvectors[:, -4:]
    np.testing.assert_allclose(projected @ projected.T, wide @ axes @ axes.T @ wide.T, atol=1e-9)
    np.testing.assert_allclose(projected[1], -3 * projected[0], atol=1e-9)
    np.testing.assert_allclose(whole @ whole.T, narrow @ narrow.T, atol=1e-9)


def test_global_scope_removes_the_most_redundant_pair_of_any_layer():
    task = make_task(size="units")
    dense = DenseRun(0).final(task).model
    lines = [partition_lines(dense, group, {}) for group in task.groups]
    rows = common_dimension([w for w, _ in lines])
    alive = [list(range(len(w))) for w in rows]
    cosines = [torch.cosine_similarity(w[:, None], w[None], dim=2).abs().numpy() for w in rows]
    gaps = [(b - b.T).abs().numpy() for _, b in lines]
    for _ in range(30):
        pairs = ((n, i, j) for n in range(3) for i, j in itertools.combinations(alive[n], 2))
        n, i, j = min(pairs, key=lambda p: 1 - cosines[p[0]][p[1:]] + 0.05 * gaps[p[0]][p[1:]])
        alive[n].remove(min(i, j, key=lambda unit: rows[n][unit].norm()))
    small = make_method("spline", {"scope": "global"}, task, 0, 0.5).prune().model
    for name, units in zip(("fc1", "fc2", "fc3"), alive, strict=True):
        assert torch.equal(small.get_submodule(name).bias, dense.get_submodule(name).bias[units])


@pytest.mark.parametrize(("spec", "layer"), [(MLP, "fc2"), (CNN, "stage1.0.branch.0")])
@torch.no_grad()
def test_merging_multiples_of_a_unit_keeps_the_function(spec, layer):
    task = make_task(model=spec)
    model, x = DenseRun(0).final(task).model.eval(), task.data.val.take(np.arange(50))[0]
    if layer in task.norm_after:
        for values in model.get_submodule(layer).parameters():
            values[1:3] = values[0]
        norm = model.get_submodule(task.norm_after[layer])
        norm.running_mean[1:3], norm.running_var[1:3] = norm.running_mean[0], norm.running_var[0]
    for values in model.get_submodule(task.norm_after.get(layer, layer)).parameters():
        values[1], values[2] = 0.5 * values[0], 3 * values[0]
    expected, (group,) = model(x), [group for group in task.groups if group.producers == (layer,)]

    w, b = partition_lines(model, group, task.norm_after)
    found = removals(w, b, rho=0)
    merge_into_twins(model, group, w, found, count=2)
    cut(model, [group], torch.tensor([[0, unit] for unit in found.order[:2]]))
    assert sorted(found.order[:2].tolist()) == [0, 1]
    torch.testing.assert_close(model(x), expected, atol=1e-4, rtol=1e-4)


@torch.no_grad()
def test_partition_distances_count_the_signs_that_differ():
    task, stage = make_task(model=CNN | {"channels": [4], "head": [5]}), PartitionDistances(0)

    def signs(epoch):
        model, x = DenseRun(0).after(epoch, task).model.eval(), stage.probes(task)
        stem, block = model.stem(x), model.stage1[0]
        return [
            s > 0
            for s in (model.stem[:2](x), block.branch[:2](stem), block.branch(stem) + stem, model[:5](x))
        ]

    by_hand = np.mean([(a != b).double().mean() for a, b in zip(signs(1), signs(3), strict=True)])
    matrix = fetch(stage, task).get("distances")["matrix"]
    assert matrix[0, 2] == matrix[2, 0] == pytest.approx(by_hand) and by_hand > 0


def test_the_ticket_needs_three_near_epochs_before_it():
    path = torch.tensor([0, 0.5, 0.9, 1, 1.02, 1.1, 1.1, 1.1])
    distances = (path[:, None] - path).abs()
    assert [ticket_epoch(distances, threshold) for threshold in (2, 0.3, 0.15, 0.05)] == [4, 6, 7, None]


def test_a_ticket_that_keeps_everything_finishes_as_the_dense_run_and_a_small_one_costs_less(tmp_path):
    task, early = make_task(train={"epochs": 6, "lr": 0.05}, finetune=0), {"early_bird": True, "threshold": 1}
    dense, whole = (
        run_trial(task, "dense", {}, None, tmp_path / "d"),
        run_trial(task, "spline", early, 1, tmp_path / "w"),
    )
    assert whole.solved["epoch"] == 4 and whole.history == dense.history[4:]
    assert (
        run_trial(task, "spline", early, 0.3, tmp_path / "s").figures["train_macs"]
        < 0.85 * dense.figures["train_macs"]
    )
    never = run_trial(task, "spline", early | {"threshold": 1e-9}, 0.3, tmp_path / "n")
    assert never.solved["epoch"] == 6 and "never settled" in never.message


@torch.no_grad()
def test_the_pictures_lines_are_where_units_and_the_prediction_change(tmp_path):
    study = read_study(small_study(model={"name": "mlp", "hidden": [8]}, data="x-shape"))
    task = Task.of_study(study, tmp_path)
    model = DenseRun(0).final(task).model
    panel = partition_picture({"dense": model}, task)["panels"]["dense"]
    for line in panel["layers"][0]:
        assert model.fc1(torch.tensor(line)).abs().amax(dim=0).min() < 0.005
    boundary = torch.tensor([point for line in panel["boundary"] for point in line])
    assert len(panel["layers"][0]) >= 4 and model(boundary).diff(dim=1).abs().median() < 0.01
    assert (boundary[:, 0].abs() - boundary[:, 1].abs()).abs().median() < 0.15  # The X.
