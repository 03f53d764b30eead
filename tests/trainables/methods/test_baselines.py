import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional
from torch.nn.utils import prune
from torchvision.ops import FrozenBatchNorm2d

import prunetune
from tests.support.helpers import BN_MLP, CNN, MLP, loss_with, make_task, run_trial
from trainables.methods.baselines.gradient import mean_gradient
from trainables.methods.baselines.scratch import train_to_preserve
from trainables.methods.baselines.sfp import SoftPruningRun
from trainables.methods.baselines.slimming import SlimmingRun
from trainables.methods.baselines.thinet import channel_scales, contribution_products, greedy_order
from trainables.methods.registry import make_method
from trainables.recovery.calibration.quadratic_model import LayerError
from trainables.recovery.calibration.readers import weights_of
from trainables.surgery.masks import flattened, overlap, prunable
from trainables.training.dense import DenseRun
from trainables.training.stages import fetch
from trainables.training.trainer import Trainer


def test_magnitude_is_torchs_global_pruning():
    task = make_task()
    masks = make_method("magnitude", {}, task, 0, 0.3).prune().masks
    peer = DenseRun(0).final(task).model
    targets = [(peer.get_submodule(name.split(".")[0]), name.split(".")[1]) for name in masks]
    prune.global_unstructured(
        targets, prune.L1Unstructured, amount=task.dense_params - int(0.3 * task.dense_params)
    )
    for name, mask in masks.items():
        assert torch.equal(mask, peer.get_buffer(f"{name}_mask"))


def test_l1_is_torchs_structured_pruning():
    task = make_task(size="units")
    small, peer = make_method("l1", {}, task, 0, 0.5).prune().model, DenseRun(0).final(task).model
    kept = prune.ln_structured(peer.fc1, "weight", amount=0.5, n=1, dim=0).weight_mask[:, 0].bool()
    assert torch.equal(small.fc1.weight, peer.fc1.weight_orig[kept])


def test_random_depends_on_the_seed():
    first, second = (
        make_method("random", {"kind": "mask"}, make_task(), seed, 0.5).prune() for seed in (0, 1)
    )
    assert 0.4 < (first.masks["fc1.weight"] == second.masks["fc1.weight"]).float().mean() < 0.6


def test_the_gradient_is_that_of_finite_differences():
    task = make_task()
    model, (inputs, labels) = task.initial_model(0), task.data.val.take(np.arange(len(task.data.val)))
    gradient, theta = (
        mean_gradient(model, loss_with(), task.data.val, batch_size=50),
        flattened(model).double(),
    )
    direction, losses = torch.randn(len(theta), generator=torch.Generator().manual_seed(0)).double(), []
    for step in (1e-7, -1e-7):
        nn.utils.vector_to_parameters(theta + step * direction, model.double().parameters())
        losses.append(functional.cross_entropy(model(inputs.double()), labels).item())
    assert (losses[0] - losses[1]) / 2e-7 == pytest.approx(float(gradient.double() @ direction), rel=1e-3)


@pytest.mark.parametrize("times_weight", [True, False])
def test_snip_is_torchs_pruning_by_the_gradient_at_the_initial_weights(times_weight):
    task = make_task()
    pruned = make_method("gradient", {"epoch": 0, "times_weight": times_weight}, task, 0, 0.3).prune()
    peer = task.initial_model(0)
    inputs, labels = task.data.train.take(np.arange(len(task.data.train)))
    functional.cross_entropy(peer(inputs), labels).backward()
    targets = {name: (peer.get_submodule(name.split(".")[0]), name.split(".")[1]) for name in pruned.masks}
    scores = {
        targets[name]: p.grad * (p.detach() if times_weight else 1) for name, p in peer.named_parameters()
    }
    amount = task.dense_params - int(0.3 * task.dense_params)
    prune.global_unstructured(targets.values(), prune.L1Unstructured, importance_scores=scores, amount=amount)
    assert overlap(pruned.masks, {name: peer.get_buffer(f"{name}_mask") for name in targets}) > 0.995
    assert (pruned.spent.macs, pruned.segments[0].epochs_done) == (0, 0)


def test_gradient_scores_leave_batch_norm_alone():
    task = make_task(model=CNN)
    pruned, dense = make_method("gradient", {}, task, 0, 0.5).prune(), DenseRun(0).final(task).model
    assert all(torch.equal(a, b) for a, b in zip(pruned.model.buffers(), dense.buffers(), strict=True))


def test_layer_shuffle_keeps_magnitudes_counts_and_overlaps_it_by_chance():
    task = make_task()
    shuffled, magnitude = (
        make_method(name, {}, task, 0, 0.3).prune().masks for name in ("layer_shuffle", "magnitude")
    )
    assert all(shuffled[name].sum() == mask.sum() for name, mask in magnitude.items())
    by_chance = sum(mask.sum() * mask.float().mean() for mask in magnitude.values()) / sum(
        m.sum() for m in magnitude.values()
    )
    assert overlap(shuffled, magnitude) == pytest.approx(float(by_chance), abs=0.06)


def test_a_lottery_ticket_is_the_trained_mask_on_the_initial_weights():
    task = make_task(method_epochs=2)
    ticket, trained = (
        make_method("magnitude", {"rewind": rewind}, task, 0, 0.3).prune() for rewind in (True, False)
    )
    for name, initial in prunable(task.initial_model(0)).items():
        assert torch.equal(ticket.model.get_parameter(name), initial * trained.masks[name])
    assert [(segment.epochs_done, segment.recipe.epochs) for segment in ticket.segments] == [(0, 2)]


def test_taylor_removes_the_units_with_the_smallest_activation_times_gradient():
    train = {"epochs": 3, "batch_size": 5000, "lr": 0.3}  # One batch, so that the round sees all the data.
    task = make_task(model={"name": "mlp", "hidden": [20]}, size="units", method_epochs=1, train=train)
    dense, (inputs, labels) = (
        DenseRun(0).final(task).model,
        task.data.train.take(np.arange(len(task.data.train))),
    )
    a = dense[:3](inputs)
    (g,) = torch.autograd.grad(functional.cross_entropy(dense.out(a), labels), a)
    kept = (a * g).abs().mean(dim=0).topk(10).indices.sort().values

    pruned = make_method("taylor", {}, task, 0, 0.5).prune()
    pruned.segments[0].before_epoch(Trainer(pruned.model, pruned.segments[0], task, 0))
    assert torch.equal(pruned.model.fc1.weight, dense.fc1.weight[kept])


def test_slimming_keeps_the_largest_scales_of_all_layers():
    task = make_task(model=BN_MLP, size="units")
    trained = fetch(SlimmingRun(0, 0.01), task).get("weights")
    scales = torch.cat([trained["bn1.weight"], trained["bn2.weight"]]).abs()
    small = make_method("slimming", {"l1": 0.01}, task, 0, 0.5).prune().model
    assert torch.equal(
        torch.cat([small.bn1.weight, small.bn2.weight]).abs(), scales[scales > scales.median()]
    )


def test_slimmings_penalty_moves_each_scale_by_its_closed_form():
    task = make_task(model=BN_MLP, train={"epochs": 1, "batch_size": 5000, "lr": 0.1})
    plain, penalised = (fetch(SlimmingRun(0, l1), task).get("weights") for l1 in (0, 0.5))
    torch.testing.assert_close(penalised["bn1.weight"], plain["bn1.weight"] - 0.1 * 0.5)
    assert torch.equal(penalised["fc1.weight"], plain["fc1.weight"])


def test_slimming_says_what_it_cannot_rank(tmp_path):
    assert run_trial(make_task(), "slimming", {}, 0.5, tmp_path / "m").status == "not_applicable"
    assert (
        "no BatchNorm follows fc1, fc2"
        in run_trial(make_task(model=CNN), "slimming", {}, 0.8, tmp_path / "m").message
    )


def test_scratch_starts_as_a_new_network_of_its_widths_would():
    pruned = make_method(
        "scratch", {}, make_task(model={"name": "mlp", "hidden": [400, 400]}, size="units"), 0, 0.25
    ).prune()
    assert (pruned.model.fc2.weight.shape, pruned.spent.macs) == ((100, 100), 0)
    assert pruned.model.fc2.weight.std().item() == pytest.approx(
        nn.Linear(100, 100).weight.std().item(), rel=0.05
    )


class Learnt(nn.Module):
    """It has every kind of tensor that training fills."""

    def __init__(self):
        super().__init__()
        self.stem = nn.Sequential(nn.Conv2d(1, 8, 3), FrozenBatchNorm2d(8), nn.ReLU()).requires_grad_(False)
        self.mix, self.norm = nn.Conv2d(8, 8, 1), nn.BatchNorm2d(8)
        self.places, self.scale = nn.Embedding(36, 8), nn.Parameter(torch.ones(8))
        self.encoder = nn.TransformerEncoderLayer(8, 2, 64, batch_first=True)
        self.gru, self.out = nn.GRU(8, 8, batch_first=True), nn.Linear(8, 10)

    def forward(self, x):
        tokens = self.norm(self.mix(self.stem(x))).flatten(2).mT * self.scale + self.places(torch.arange(36))
        return self.out(self.gru(self.encoder(tokens))[0][:, -1])


def test_scratch_gives_the_same_model_whatever_the_given_weights_have_learnt():
    def from_scratch(seed):
        torch.manual_seed(seed)
        for tensor in (model := Learnt().eval()).state_dict().values():
            tensor.copy_(torch.rand(tensor.shape) + 1)
        data = torch.randn(40, 1, 8, 8, generator=torch.Generator().manual_seed(0)), torch.arange(40) % 10
        return prunetune.prune(model, "scratch", 0.9, data, method_epochs=1).state_dict()

    with warnings.catch_warnings(action="ignore"):
        torch.testing.assert_close(from_scratch(0), from_scratch(1), rtol=0, atol=0)


@pytest.mark.parametrize("convolves", [False, True])
def test_pretraining_a_linear_layer_finds_the_principal_axes(convolves):
    torch.manual_seed(0)
    x = torch.randn(256, 5) * torch.tensor([0.1, 3, 0.1, 2, 0.1])
    layer, inputs = (
        (nn.Conv2d(5, 2, 1), x.view(4, 8, 8, 5).movedim(3, 1)) if convolves else (nn.Linear(5, 2), x)
    )
    assert train_to_preserve(layer, [inputs] * 1500, 1500, activation=lambda s: s) > 0
    axes, centred = torch.linalg.svd(x - x.mean(0), full_matrices=False).Vh[:2], x - x.mean(0)
    code = centred @ layer.weight.detach().flatten(1).T
    error = (centred - code @ torch.linalg.lstsq(code, centred).solution).norm()
    assert error <= 1.3 * (centred - centred @ axes.T @ axes).norm()


def test_pretraining_moves_every_hidden_layer_and_reads_no_label(monkeypatch):
    task = make_task(model=CNN)

    def start(init):
        torch.manual_seed(0)
        return prunable(
            make_method("scratch", {"init": init, "pretrain_steps": 3}, task, 0, 0.5).prune().model
        )

    random, layerwise = start("random"), start("layerwise")
    assert [name for name in random if torch.equal(random[name], layerwise[name])] == [
        "out.weight",
        "out.bias",
    ]
    monkeypatch.setitem(vars(task.data.train), "targets", task.data.train.targets * 0)
    assert all(torch.equal(values, layerwise[name]) for name, values in start("layerwise").items())


@given(st.integers(2, 9), st.integers(0, 999))
def test_thinet_is_the_greedy_search_and_the_least_squares_of_its_paper(units, seed):
    added = torch.randn(60, units, generator=torch.Generator().manual_seed(seed)).double() + 0.5
    gone = []
    while left := [unit for unit in range(units) if unit not in gone]:
        gone.append(min(left, key=lambda unit: added[:, [*gone, unit]].sum(dim=1).square().sum()))
    assert greedy_order(added.T @ added).tolist() == gone
    stay = sorted(gone[units // 2 :])
    fitted = np.linalg.lstsq(added[:, stay], added.sum(dim=1))[0]
    scales = channel_scales(added.T @ added, torch.tensor(gone[: units // 2]))
    np.testing.assert_allclose(scales[stay], fitted, atol=1e-3)


@torch.no_grad()
def test_thinets_products_are_those_of_each_channels_own_convolution(monkeypatch):
    task = make_task(model={"name": "vgg", "stages": [[5, 4]]})
    model, x = task.initial_model(0), torch.rand(6, 5, 8, 8).double()
    (piece,), layer = task.groups[0].consumers, model.stage1[3]
    rows = functional.unfold(x, 3).view(6, 5, 9, -1).permute(0, 3, 2, 1).reshape(-1, 45)
    known = LayerError(
        rows.T.cov(correction=0)[None], None, rows.mean(dim=0)[None, None], weights_of(layer), None, None
    )
    monkeypatch.setattr(LayerError, "of", lambda *_: known)
    added = torch.stack([torch.conv2d(x[:, [c]], layer.weight[:, [c]].double()).flatten() for c in range(5)])
    torch.testing.assert_close(contribution_products(model, piece, None), added @ added.T / len(rows))


def test_thinet_rescales_each_input_that_stays_by_one_factor():
    task = make_task(model=MLP | {"hidden": [24]})
    small, dense = make_method("thinet", {}, task, 0, 0.5).prune().model, DenseRun(0).model(task)
    kept = (small.fc1.weight[:, None] == dense.fc1.weight).all(dim=2).nonzero()[:, 1]
    factors = small.out.weight / dense.out.weight[:, kept]
    torch.testing.assert_close(factors, factors[:1].expand_as(factors))
    assert (factors - 1).abs().max() > 0.05


@pytest.mark.parametrize("batch_norm", [False, True])
def test_sfp_silences_the_shortest_rows_after_an_epoch_and_they_regrow_gently(batch_norm):
    task = make_task(model=BN_MLP | {"hidden": [24], "batch_norm": batch_norm}, size="units")
    model, segment = task.initial_model(0), SoftPruningRun(0, 0.5).segment(task)
    (trainer := Trainer(model, segment, task, 0)).epoch()

    @torch.no_grad()
    def lengths():
        """Of the rows of the map from the inputs to the pre-activations."""
        front, basis = model[: 2 + batch_norm].eval(), torch.eye(64)
        return (front(basis) - front(0 * basis)).norm(dim=0)

    before = lengths()
    segment.before_epoch(trainer)
    shortest = before.argsort()[:12]
    torch.testing.assert_close(lengths(), before.index_fill(0, shortest, 0))
    trainer.epoch()
    assert lengths().all() and model.fc1.weight.norm(dim=1).max() < 2
