import copy

import pytest
import torch
from torch import nn
from torch.func import functional_call
from torch.nn import functional

from tests.support.helpers import (
    CLASSIFIER,
    CNN,
    cross_entropy,
    files_beside,
    load_model,
    loss_with,
    make_task,
    run_trial,
)
from trainables.layers.finding import weighted_layers
from trainables.methods.hgnp import curvature, rounds
from trainables.methods.hgnp.curvature import CurvaturePenalty
from trainables.methods.hgnp.elementary import thrice_differentiable
from trainables.methods.hgnp.rounds import sensitivities
from trainables.methods.hgnp.sharpness import top_eigenvalue
from trainables.methods.registry import make_method
from trainables.models.builtin.residual import ResidualBlock
from trainables.surgery.discovery.search import discover
from trainables.training.trainer import Trainer

NETWORKS = {
    "relu": lambda: [nn.Flatten(), nn.Linear(32, 5), nn.ReLU(inplace=True), nn.Linear(5, 4), nn.ReLU()],
    "tanh": lambda: [nn.Flatten(), nn.Linear(32, 5), nn.Tanh(), nn.Linear(5, 4), nn.ELU()],
    "batch norm": lambda: [nn.Flatten(), nn.Linear(32, 4, bias=False), nn.BatchNorm1d(4), nn.ReLU()],
    "conv": lambda: [nn.Conv2d(2, 4, 3, 2, 1), nn.Tanh(), nn.MaxPool2d(2), nn.Flatten()],
    "rms norm": lambda: [nn.Flatten(), nn.Linear(32, 4), nn.RMSNorm(4), nn.Tanh()],
    "residual": lambda: [ResidualBlock(2, 4, stride=2), nn.AdaptiveAvgPool2d(1), nn.Flatten()],
}


@pytest.fixture(params=NETWORKS)
def problem(request):
    torch.manual_seed(0)
    model = nn.Sequential(*NETWORKS[request.param](), nn.Linear(4, 3)).double()
    return model, torch.randn(16, 2, 4, 4, dtype=torch.float64) + 0.5, torch.randint(3, (16,))


def direction(layer, block):
    """v for one layer, by parameter."""
    v, count = torch.outer(block.gamma, block.psi), layer.weight[0].numel()
    parts = {"weight": v[:, :count].reshape(layer.weight.shape)}
    return parts if layer.bias is None else parts | {"bias": v[:, count]}


def dense_vhv(model, inputs, labels, name, parts):
    """From the layer's whole Hessian, through PyTorch's own BatchNorm."""
    model, sizes = copy.deepcopy(model), [part.numel() for part in parts.values()]

    def loss(flat):
        pieces = zip(parts.items(), flat.split(sizes), strict=True)
        weights = {f"{name}.{key}": piece.view(part.shape) for (key, part), piece in pieces}
        return functional.cross_entropy(functional_call(model, weights, (inputs,)), labels)

    here = torch.cat([model.get_parameter(f"{name}.{key}").detach().flatten() for key in parts])
    v = torch.cat([part.flatten() for part in parts.values()])
    return float(v @ torch.autograd.functional.hessian(loss, here) @ v)


def top_direction(model, loss):
    name = max(loss.blocks, key=lambda name: loss.blocks[name].eigenvalue)
    return name, direction(model.get_submodule(name), loss.blocks[name])


def test_power_steps_find_the_top_eigenpair_of_the_formed_factors(problem):
    model, inputs, labels = problem
    loss = CurvaturePenalty(1, 0)
    for _ in range(300):
        loss.curvature_of(model, CLASSIFIER, (inputs, labels))

    seen = {}
    for name, layer in weighted_layers(model).items():
        layer.register_forward_hook(lambda _, a, s, name=name: seen.update({name: (a[0], s)}) or s.clone())
    value = cross_entropy(model, inputs, labels)
    for name, (a, s) in seen.items():
        layer, (g,) = model.get_submodule(name), torch.autograd.grad(value, s, retain_graph=True)
        if isinstance(layer, nn.Conv2d):
            a = functional.unfold(a, layer.kernel_size, padding=layer.padding, stride=layer.stride)
            a, g = a.mT.flatten(0, 1), g.flatten(2).mT.flatten(0, 1)
        a = a.detach() if layer.bias is None else functional.pad(a.detach(), (0, 1), value=1)
        values, vectors = torch.linalg.eigh(torch.kron(len(inputs) * g.T @ g, a.T @ a / len(a)))
        block = loss.blocks[name]
        assert block.eigenvalue == pytest.approx(float(values[-1]), rel=1e-6)
        assert abs(float(torch.kron(block.gamma, block.psi) @ vectors[:, -1])) == pytest.approx(1, abs=1e-6)


def test_the_curvature_is_the_dense_hessians_whichever_layer_is_on_top(problem, monkeypatch):
    model, inputs, labels = problem
    real = curvature.top_block
    for name, favourite in weighted_layers(model).items():

        def biased(layer, *rest, favourite=favourite):
            block = real(layer, *rest)
            return (
                curvature.Block(block.eigenvalue + 1e9, block.psi, block.gamma)
                if layer is favourite
                else block
            )

        monkeypatch.setattr(curvature, "top_block", biased)
        loss = CurvaturePenalty(1, 0)
        found = loss.curvature_of(model, CLASSIFIER, (inputs, labels))
        expected = dense_vhv(model, inputs, labels, name, direction(favourite, loss.blocks[name]))
        assert found.item() == pytest.approx(expected, rel=1e-8)


class Upsampling(nn.Module):
    def __init__(self):
        super().__init__()
        self.up, self.rnn, self.out = nn.ConvTranspose2d(2, 3, 3, 2, 1), nn.LSTM(64, 4), nn.Linear(4, 3)

    def forward(self, x):
        return self.out(self.rnn(self.up(x, output_size=(8, 8)).tanh().flatten(2).transpose(0, 1))[0][-1])


def test_the_curvature_of_a_transposed_convolution_ahead_of_an_lstm_is_the_dense_hessians():
    torch.manual_seed(0)
    model, inputs, labels = Upsampling().double(), torch.randn(9, 2, 4, 4).double(), torch.arange(9) % 3
    model.out.requires_grad_(False)
    found = (loss := CurvaturePenalty(1, 0)).curvature_of(model, CLASSIFIER, (inputs, labels))
    v = torch.outer(loss.blocks["up"].gamma, loss.blocks["up"].psi)
    parts = {"weight": v[:, :-1].reshape(3, 2, 3, 3).transpose(0, 1), "bias": v[:, -1]}
    assert found.item() == pytest.approx(dense_vhv(model, inputs, labels, "up", parts), rel=1e-8)


def test_the_penaltys_gradient_matches_finite_differences(problem):
    model, inputs, labels = problem
    loss = CurvaturePenalty(1, 0)
    loss.curvature_of(model, CLASSIFIER, (inputs, labels)).backward()
    top = top_direction(model, loss)
    for name, parameter in model.named_parameters():
        step, sides = 1e-6 * torch.randn_like(parameter), []
        for sign in (1, -1):
            moved = copy.deepcopy(model)
            moved.get_parameter(name).data += sign * step
            sides.append(dense_vhv(moved, inputs, labels, *top))
        assert float((parameter.grad * step).sum()) == pytest.approx(
            (sides[0] - sides[1]) / 2, rel=1e-4, abs=1e-13
        )


def test_the_bound_switches_the_penalty(problem):
    plain = cross_entropy(*problem).item()
    assert loss_with(CurvaturePenalty(0.1, bound=1e9))(*problem).item() == pytest.approx(plain)
    loss = CurvaturePenalty(0.1, bound=1e-4)
    penalised = loss_with(loss)(*problem).item()
    excess = dense_vhv(*problem, *top_direction(problem[0], loss)) - 1e-4
    assert excess > 0 and penalised == pytest.approx(plain + 0.1 * excess)


def test_a_penalised_step_moves_batch_norms_statistics_once(problem):
    model, inputs, labels = problem
    twin = copy.deepcopy(model)
    loss_with(CurvaturePenalty(1, 0))(model, inputs, labels).backward()
    twin(inputs)
    torch.testing.assert_close(model.state_dict(), twin.state_dict())
    with thrice_differentiable():
        written_out = model.eval()(inputs)
    torch.testing.assert_close(written_out, twin.eval()(inputs))


def test_a_score_is_the_losss_change_when_one_samples_activation_is_scaled():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 3)).double()
    inputs, labels = torch.randn(5, 3, dtype=torch.float64), torch.randint(3, (5,))
    groups = discover(model, inputs).groups
    (scores,) = sensitivities(model, groups, loss_with(), (inputs, labels))
    a, changes = model[:2](inputs).detach(), torch.zeros(5, 4, dtype=torch.float64)
    for sample in range(5):
        for unit in range(4):
            nudge = torch.zeros_like(a)
            nudge[sample, unit] = 1e-6
            up, down = (cross_entropy(model[2], a * (1 + s * nudge), labels).item() for s in (1, -1))
            changes[sample, unit] = (up - down) / 2e-6
    torch.testing.assert_close(scores, changes.abs().mean(dim=0))
    (penalised,) = sensitivities(model, groups, loss_with(CurvaturePenalty(1, 0)), (inputs, labels))
    assert not torch.allclose(penalised, scores, rtol=0.01)


def test_scoring_leaves_the_model_untouched(problem):
    model, inputs, labels = problem
    before = copy.deepcopy(model.state_dict())
    assert sensitivities(
        model, discover(model, inputs).groups, loss_with(CurvaturePenalty(1, 0)), (inputs, labels)
    )
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)


def units_by_epoch(values, budget=0.5, **study):
    task = make_task(method_epochs=7, size="units", **study)
    pruned = make_method("hgnp", values, task, 0, budget).prune()
    trainer = Trainer(pruned.model, pruned.segments[0], task, 0)
    return [task.sizer.size(pruned.model) for _ in trainer.run()], pruned.notes


def test_units_go_gradually_and_the_last_round_stops_at_the_budget():
    assert units_by_epoch({"pace": "count"}) == ([60, 60, 54, 48, 42, 36, 30], [])
    asked = {"warmup_epochs": 1, "interval": 2}
    assert units_by_epoch(asked | {"neurons_per_round": 20}) == ([60, 40, 40, 30, 30, 30, 30], [])
    units, notes = units_by_epoch(asked | {"neurons_per_round": 2})
    assert units == [60, 58, 58, 56, 56, 30, 30] and "removed 26 units" in notes[0]


def test_each_round_takes_the_same_fraction_or_the_same_count():
    assert units_by_epoch({}, 0.1)[0] == [60, 60, 38, 24, 15, 9, 6]  # 60 × 0.1^(round / 5)
    assert units_by_epoch({"pace": "count"}, 0.1)[0] == [60, 60, 49, 38, 27, 16, 6]


@pytest.mark.parametrize("method", ["hgnp", "taylor"])
@pytest.mark.parametrize(
    ("values", "least", "batches"), [({}, 5, 8), ({"min_width": 0, "score_batches": 1}, 1, 1)]
)
def test_a_round_scores_on_several_batches_and_no_layer_collapses(
    method, values, least, batches, monkeypatch, tmp_path
):
    seen = []

    def one_unit_outshines_its_layer(model, groups, loss, batch):
        seen.append(float(batch[0].sum()))
        scores = [torch.ones(group.width) for group in groups]
        scores[1][0] = 1e6
        return scores

    monkeypatch.setattr(rounds, "sensitivities", one_unit_outshines_its_layer)
    task = make_task(size="units", method_epochs=1, finetune=0, diagnostics=False)
    outcome = run_trial(task, method, values, 0.5, tmp_path / "m")
    assert (outcome.widths["fc2"], outcome.figures["size"], len(set(seen))) == (least, 0.5, batches)


def test_the_penalty_stays_on_in_fine_tuning_and_shows_in_the_cost(tmp_path):
    plain, penalised = (
        run_trial(make_task(), "hgnp", {"mu": mu, "bound": 0}, 1.0, tmp_path / "m") for mu in (0, 0.01)
    )
    assert penalised.history[-1].segment == "fine-tuning"
    assert penalised.history[-1].macs > 1.2 * plain.history[-1].macs


def test_the_top_eigenvalue_is_the_dense_hessians(problem):
    model, inputs, labels = problem
    shapes = {name: parameter.shape for name, parameter in model.named_parameters()}

    def loss(flat):
        pieces = flat.split([shape.numel() for shape in shapes.values()])
        weights = {name: piece.view(shapes[name]) for name, piece in zip(shapes, pieces, strict=True)}
        return functional.cross_entropy(functional_call(model, weights, (inputs,)), labels)

    hessian = torch.autograd.functional.hessian(
        loss, nn.utils.parameters_to_vector(model.parameters()).detach()
    )
    assert top_eigenvalue(model, loss_with(), (inputs, labels)) == pytest.approx(
        torch.linalg.eigvalsh(hessian)[-1].item(), rel=1e-3
    )


@pytest.mark.parametrize(
    ("values", "in_training", "in_scoring"),
    [
        ({"penalty_in": "both"}, True, True),
        ({"penalty_in": "training"}, True, False),
        ({"penalty_in": "scoring"}, False, True),
        ({"switch_keep": 0.9}, False, False),
    ],
)
def test_where_the_penalty_counts(values, in_training, in_scoring):
    task = make_task()
    method = make_method("hgnp", {"mu": 1, "bound": 0} | values, task, 0, 0.5)
    model, batch = method.prune().model, next(task.data.train.batches(64))
    plain = cross_entropy(model, *batch)
    assert [
        bool(loss_with(*terms)(model, *batch) > plain)
        for terms in (method.training_terms, method.scoring_terms)
    ] == [
        in_training,
        in_scoring,
    ]


def test_the_hybrid_is_plain_taylor_pruning_until_it_passes_its_switch(tmp_path):
    task, penalty = make_task(method_epochs=6), {"mu": 0.01, "bound": 0}

    def losses(values):
        return [epoch.train_loss for epoch in run_trial(task, "hgnp", values, 0.3, tmp_path / "m").history]

    plain, hybrid = losses({"mu": 0}), losses(penalty | {"switch_keep": 0.6})
    sizes = files_beside(tmp_path / "m").read_diagnostics()["curvature"]["size"]
    assert [own == theirs for own, theirs in zip(hybrid, plain, strict=True)] == [
        size > 0.6 for size in sizes
    ]
    assert sizes[0] == 1 and sizes[-1] <= 0.3
    assert losses(penalty | {"switch_keep": 1}) == losses(penalty)


def test_residual_groups_shrink_together_and_the_widths_are_reported(tmp_path):
    run_trial(make_task(model=CNN | {"channels": [12, 16], "head": []}), "hgnp", {}, 0.1, tmp_path / "m")
    model, widths = load_model(tmp_path / "m"), files_beside(tmp_path / "m").read_diagnostics()["widths"]
    assert model.stem[0].out_channels == model.stage1[0].branch[3].out_channels < 12
    assert widths["left"] == [model.get_submodule(name).out_channels for name in widths["layers"]]


@pytest.mark.parametrize("bound", [0, 1e9])
def test_the_form_for_a_gpu_gives_the_same_loss_and_gradients(problem, bound, monkeypatch):
    model, inputs, labels = problem
    found = []
    for is_host in (True, False):
        monkeypatch.setattr(curvature, "is_host", lambda _, is_host=is_host: is_host)
        torch.manual_seed(0)
        loss = loss_with(CurvaturePenalty(0.1, bound))(model, inputs, labels)
        found.append([loss, *torch.autograd.grad(loss, [*model.parameters()])])
    torch.testing.assert_close(*found)


def test_a_layer_that_had_no_gradient_finds_its_eigenpair_once_it_has_one():
    torch.manual_seed(0)
    layer, a, g = nn.Linear(4, 3, bias=False), torch.randn(50, 4) + 1, torch.randn(50, 3) + 1
    block = curvature.top_block(layer, 0 * a, 0 * g, None)
    assert block.eigenvalue == 0
    for _ in range(20):
        block = curvature.top_block(layer, a, g, block)
    wanted = torch.linalg.eigvalsh(torch.kron(50 * g.T @ g, a.T @ a / 50))[-1]
    assert float(block.eigenvalue) == pytest.approx(float(wanted), rel=1e-4)
