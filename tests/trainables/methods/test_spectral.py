import copy

import numpy as np
import pytest
import torch
from torch import nn

from tests.support.helpers import BN_MLP, CNN, MLP, make_task, run_trial
from trainables.methods.registry import make_method
from trainables.methods.spectral import layers
from trainables.methods.spectral.layers import skip_first_product
from trainables.methods.spectral.method import SpectralRun, spectral_model
from trainables.training.dense import DenseRun
from trainables.training.stages import fetch
from trainables.training.trainer import Segment, Trainer


def trained(task, protocol):
    model = spectral_model(task, 0)
    model.load_state_dict(fetch(SpectralRun(0, protocol), task).get("weights"))
    return model


@torch.no_grad()
def test_the_network_is_the_papers_product_of_full_transfer_matrices():
    """Eq. 1: A = ΦΛΦ⁻¹ on a vector that holds every node of the network."""
    task = make_task(model=MLP | {"activation": "elu"})
    model, x = spectral_model(task, 0).double(), task.data.example().double()
    linear = [layer for layer in model if isinstance(layer, nn.Linear)]
    starts = np.cumsum([0, 64, *(layer.out_features for layer in linear)])
    state = np.zeros((starts[-1], len(x)))
    state[:64] = x.flatten(1).T
    for k, layer in enumerate(linear):
        source, target = slice(*starts[k : k + 2]), slice(*starts[k + 1 : k + 3])
        phi, eigenvalues = np.eye(len(state)), np.ones(len(state))
        phi[target, source], eigenvalues[source], eigenvalues[target] = layer.weight, 0, layer.eigenvalues
        state = phi @ np.diag(eigenvalues) @ np.linalg.inv(phi) @ state
        if layer is not linear[-1]:
            state = np.where(state > 0, state, np.expm1(state))
    np.testing.assert_allclose(model(x), state[target].T, atol=1e-10)


@pytest.mark.parametrize("spec", [MLP, BN_MLP, CNN])
def test_folding_keeps_the_function_and_leaves_plain_layers(spec):
    task = make_task(model=spec)
    model, x = trained(task, "post").eval(), task.data.example()
    before = model(x)
    layers.fold(model, task)
    torch.testing.assert_close(model(x), before)
    plain = task.initial_model(0).eval()
    plain.load_state_dict(model.state_dict())
    torch.testing.assert_close(plain(x), before)


def test_behind_batch_norm_lambda_comes_after_it():
    model = spectral_model(make_task(model=CNN), 0)
    assert hasattr(model.stem[1], "eigenvalues") and not hasattr(model.stem[0], "eigenvalues")


@pytest.mark.parametrize("spec", [MLP, BN_MLP, CNN])
def test_pre_trains_lambda_alone_and_then_phi_alone(spec):
    task = make_task(model=spec)
    start = dict(spectral_model(task, 0).named_parameters())
    for name, value in trained(task, "pre").named_parameters():
        assert torch.equal(value, start[name]) != name.endswith("eigenvalues"), name

    pruned = make_method("spectral", {"protocol": "pre"}, task, 0, 0.5).prune()
    start = copy.deepcopy(pruned.model.state_dict())
    Trainer(pruned.model, pruned.segments[0], task, 0).epoch()
    after = pruned.model.state_dict()
    assert all(torch.equal(after[name], start[name]) for name in start if name.endswith("eigenvalues"))
    assert not torch.equal(after["fc1.weight"], start["fc1.weight"])


@pytest.mark.parametrize("spec", [MLP, BN_MLP])
def test_reusing_the_first_product_changes_nothing(spec):
    task = make_task(model=spec)
    model = spectral_model(task, 0)
    layers.set_trainable(model, task, eigenvalues=True, eigenvectors=False)
    assert skip_first_product(model, task.data)[1].input_shape == (24,)
    list(Trainer(model, Segment("plain", task.conditions.method_recipe), task, 0).run())
    torch.testing.assert_close(trained(task, "pre").state_dict(), model.state_dict(), atol=1e-4, rtol=1e-4)


def test_the_percentile_is_taken_over_all_hidden_layers_together():
    task = make_task()
    model = trained(task, "post")
    sizes = [layer.eigenvalues.detach().abs().numpy() for layer in (model.fc1, model.fc2, model.fc3)]
    keeps = [size > np.percentile(np.concatenate(sizes), 70) for size in sizes]
    small = make_method("spectral", {"protocol": "post", "percentile": 70}, task, 0, None).prune().model
    assert [small.fc1.out_features, small.fc2.out_features, small.fc3.out_features] == [
        k.sum() for k in keeps
    ]
    torch.testing.assert_close(
        small.fc1.weight, (-model.fc1.eigenvalues[:, None] * model.fc1.weight)[keeps[0]]
    )


@pytest.mark.parametrize("budget", [0.7, 0.33, 0.1])
def test_a_solved_percentile_gives_the_same_model_when_asked_for(budget):
    task = make_task()
    solved = make_method("spectral", {}, task, 0, budget).prune()
    asked = make_method("spectral", solved.solved, task, 0, budget).prune()
    torch.testing.assert_close(asked.model.state_dict(), solved.model.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize("spec", [MLP, MLP | {"activation": "tanh", "bias": False}, BN_MLP, CNN])
@torch.no_grad()
def test_a_dense_start_is_the_dense_function_with_unit_rows(spec):
    task = make_task(model=spec)
    dense, x = DenseRun(0).final(task).model.eval(), task.data.example()
    dense.fc1.weight[0] = 0
    model = copy.deepcopy(dense)
    layers.unfold(model, task)
    torch.testing.assert_close(model(x), dense(x), atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(model.out.eigenvalues, dense.out.weight.norm(dim=1))
    torch.testing.assert_close(model.out.weight.norm(dim=1), torch.ones(10))


@pytest.mark.parametrize("protocol", ["pre", "post"])
def test_l1_moves_each_eigenvalue_by_its_closed_form(protocol):
    task = make_task(train={"epochs": 1, "batch_size": 5000, "lr": 0.1})
    plain, penalised = (fetch(SpectralRun(0, protocol, l1), task).get("weights") for l1 in (0, 0.02))
    for name, start in spectral_model(task, 0).state_dict().items():
        step = 0.1 * 0.02 * start.sign() if name.endswith("eigenvalues") else 0
        torch.testing.assert_close(penalised[name], plain[name] - step)


def test_the_diagnostics_cut_parts_the_removed_units_from_the_others():
    method = make_method("spectral", {"percentile": 40}, make_task(), 0, None)
    model = method.prune().model
    found = method.diagnose(model)["spectral_eigenvalues"]
    for name, values in found["layers"].items():
        assert sum(value > found["cut"] for value in values) == model.get_submodule(name).out_features


@pytest.mark.parametrize("activation", ["elu", "relu", "tanh"])
@pytest.mark.parametrize("protocol", ["pre", "post"])
def test_three_hidden_layers_learn_with_each_activation(activation, protocol, tmp_path):
    model = {"name": "mlp", "hidden": [48] * 3, "activation": activation, "bias": False}
    task = make_task(model=model, train={"epochs": 6, "batch_size": 32, "optimizer": "adam", "lr": 0.01})
    outcome = run_trial(task, "spectral", {"protocol": protocol, "percentile": 30}, None, tmp_path / "m")
    assert outcome.figures["pruned_accuracy"] > 0.8
