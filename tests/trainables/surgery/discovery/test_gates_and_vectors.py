"""Units are cut through gates, gated halves, and parameters with one value for each channel."""

import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F

import prunetune
from search_spaces.methods.registry import SETTINGS
from tests.support.gated_models import GATES, HALVES, VECTORS, WIDTH, Around, GatedBlocks, free, samples
from trainables.checkpoint.layer_changes import apply_changes, changes_from
from trainables.export.writing import write_checked
from trainables.latency.operations import LayerOperations
from trainables.layers.counting import count_params
from trainables.surgery.costs import Parameters
from trainables.surgery.cutting import cut, cut_for_now
from trainables.surgery.discovery import unit_rules
from trainables.surgery.discovery.search import discover
from trainables.surgery.discovery.structure import Structure

X, ALL = samples(), GATES | HALVES | VECTORS
MIXING = ("gate of mean and max", "norm written out", "norm by the function", "RMS norm", "response norm")
GONE, KEPT = torch.tensor([1, 4, 5, 8, 11]), torch.tensor([0, 2, 3, 6, 7, 9, 10])


def without(model, units=GONE):
    small = copy.deepcopy(model)
    group = discover(model, X).groups[0]
    assert (group.producers, group.width) == (("first",), WIDTH)
    cut(small, [group], torch.stack([0 * units, units], dim=1))
    return small


@pytest.mark.parametrize("name", [name for name in ALL if name not in MIXING])
@torch.no_grad()
def test_a_cut_equals_zeroing_the_columns_that_read_the_units(name):
    small = without(model := ALL[name]())
    for reader in filter(None, (model.out, getattr(model, "gate", None))):
        reader.weight[:, GONE] = 0
    assert small.out.in_channels == len(KEPT)
    torch.testing.assert_close(small(X), model(X))


@pytest.mark.parametrize("name", MIXING)
@torch.no_grad()
def test_a_cut_under_a_statistic_of_the_units_equals_a_model_that_never_had_them(name):
    small = without(model := ALL[name]())
    for key, dense in model.state_dict().items():
        axes = [axis for axis, size in enumerate(dense.shape) if size == WIDTH]
        assert torch.equal(small.state_dict()[key], dense.index_select(axes[0], KEPT) if axes else dense)
    assert small(X).isfinite().all()


@pytest.mark.parametrize("name", ["unsaved buffer", "norm by the function", "split at an attribute"])
def test_a_stored_model_gets_its_vectors_and_widths_back(name):
    small = without(ALL[name]())
    changes, unsaved = changes_from(ALL[name](), small)
    loaded = apply_changes(ALL[name](), changes, small.state_dict() | unsaved, {}, borrow=False)
    assert torch.equal(loaded(X), small(X))


def _shared_scale():
    scale = nn.ParameterList([gamma := free(WIDTH, 1, 1)])
    return Around(lambda x, m: x * m.gamma + m.scale[0], gamma=gamma, scale=scale)


UNSAFE = {
    "a scale with two names": _shared_scale,
    "a scale that is reversed by a sort": lambda: Around(
        lambda x, m: x * m.gamma.sort()[0][:, None, None], gamma=free(WIDTH)
    ),
    "a statistic of some units": lambda: Around(lambda x, _: x / x[:, :4].norm(dim=1, keepdim=True)),
    "the strongest unit's number": lambda: Around(lambda x, _: x * x.max(1, keepdim=True)[1]),
    "a mean that is read out": lambda: Around(
        lambda x, _: torch.cat([x, x.mean(1, keepdim=True)], dim=1), rows=WIDTH - 1
    ),
    "halves of a fixed width": lambda: Around(lambda x, _: x[:, :12] * x[:, 12:], rows=24),
}


@pytest.mark.parametrize("name", UNSAFE)
def test_what_cannot_be_proven_stays_whole(name):
    assert discover(UNSAFE[name](), X).groups == []


def test_the_proof_refuses_a_vector_whose_entries_are_misplaced(monkeypatch):
    real = unit_rules.Flow.tie
    monkeypatch.setattr(
        unit_rules.Flow, "tie", lambda flow, a, b: real(flow, a, b if torch.equal(a, b) else b.flip(0))
    )
    assert discover(VECTORS["norm written out"](), X).obstacles["first"] == "code that depends on their width"


def test_a_vector_along_another_axis_is_left_alone():
    small = without(Around(lambda x, m: m.by_row * x, by_row=free(3, 1)))
    assert small.by_row.shape == (3, 1)


@torch.no_grad()
def test_a_depthwise_layer_with_a_multiplier_loses_its_groups_with_its_inputs():
    model = nn.Sequential(nn.Conv2d(6, 4, 1), nn.Conv2d(4, 12, 3, groups=4), nn.Tanh(), nn.Conv2d(12, 2, 1))
    groups, small = discover(model, X).groups, copy.deepcopy(model)
    (timed,) = LayerOperations(model, X, groups).of("1", 4, 6)
    for unit in (1, 2):
        groups = cut(small, groups, torch.tensor([[0, unit]]))
    model[3].weight[:, [3, 4, 5, 9, 10, 11]] = 0
    torch.testing.assert_close(small(X), model(X))
    assert (timed.weight, timed.groups, timed.inputs[1]) == (small[1].weight.shape, 2, 2)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["GluMlp", "SwiGLU", "GlobalResponseNormMlp"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_timms_blocks_are_cut_between_a_norm_and_a_layer_scale_and_exported(name, tmp_path):
    from timm import layers

    parts = layers.RmsNorm(16), getattr(layers, name)(16, 32), layers.LayerScale(16, 0.5)
    model, x = nn.Sequential(nn.Linear(5, 16), *parts, nn.Flatten(), nn.Linear(480, 3)).eval(), samples(8)
    small = prunetune.prune(model, "l1", 0.5, x, refit=False, scope="layer")
    assert max(len(small[1].weight), len(small[3].gamma)) < 16
    assert small[2].fc2.in_features < model[2].fc2.in_features
    for suffix in (".pt2", ".onnx"):
        write_checked(small, x[:4], tmp_path / "model", suffix)


DATA = torch.randn(64, 64, generator=torch.Generator().manual_seed(0)), torch.arange(64) % 10
BLOCKS = Structure(GatedBlocks, DATA[0][:2], [], frozenset(), 1)


@given(st.integers(0, 999))
def test_vectors_and_their_optimiser_state_follow_from_cut_to_cut(seed):
    torch.manual_seed(seed)
    model, groups = GatedBlocks(), BLOCKS.groups
    optimizer = torch.optim.Adam(model.parameters(), lr=0)
    model(DATA[0]).square().mean().backward()
    optimizer.step()
    gamma, moment = model.gamma, optimizer.state[model.gamma]["exp_avg"]
    bias = model.stem.bias
    for _ in range(2):
        units = torch.randperm(groups[0].width)[:3]
        groups = cut(model, groups, torch.stack([0 * units, units], dim=1), optimizer)
    kept = torch.isin(bias, model.stem.bias)
    assert kept.sum() == 10 and torch.equal(model.gamma, gamma[kept])
    assert torch.equal(optimizer.state[model.gamma]["exp_avg"], moment[kept])
    assert {*map(id, optimizer.param_groups[0]["params"])} == {*map(id, model.parameters())}


def test_what_a_unit_saves_takes_in_its_vectors():
    model, groups = GatedBlocks(), BLOCKS.groups
    assert [group.producers for group in groups] == [("stem", "back", "down"), ("fused",), ("gate", "up")]
    dense, saved = count_params(model), Parameters(BLOCKS).of_units(model, groups)(torch.zeros(3).numpy())
    for number in range(3):
        with cut_for_now(model, groups, torch.tensor([[number, 0]])):
            assert saved[number] == pytest.approx(dense - count_params(model))


def test_round_to_holds_for_the_width_behind_a_gate():
    small = prunetune.prune(GatedBlocks(), "l1", 0.6, DATA, round_to=8, refit=False, scope="layer")
    assert small.back.in_features in (8, 16)


def _slowly(*values):
    return pytest.param(*values, marks=pytest.mark.exhaustive)


@pytest.mark.parametrize("repairs", [True, _slowly(False)])
@pytest.mark.parametrize(
    "method",
    [
        "l1",
        "obs",
        "taylor",
        *map(_slowly, ["spline", "spectral", "hgnp", "thinet", "slimming", "sfp", "scratch"]),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_each_method_cuts_gated_blocks(method, repairs):
    wanted = {"refit": True, "scope": "optimal"} if repairs else {"refit": False}
    settings = {name: value for name, value in wanted.items() if name in SETTINGS[method].model_fields}
    model = GatedBlocks().eval()
    small = prunetune.prune(model, method, 0.8, DATA, method_epochs=2, **settings)
    assert 0.7 < count_params(small) / count_params(model) <= 0.8 and small(DATA[0]).isfinite().all()
    assert small.fused.out_features == 2 * small.back.in_features


@torch.no_grad()
def test_the_refit_makes_up_for_gated_units_that_repeat_others():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(6, 32), nn.GLU(), nn.Linear(16, 3))
    for tensor in model[0].parameters():
        by_unit = tensor.unflatten(0, (2, 2, 8))
        by_unit[:, 1] = by_unit[:, 0]
    x = torch.randn(512, 6)
    small = prunetune.prune(model, "obs", 0.51, x, task="regression", refit=True, scope="optimal")
    assert small[2].in_features == 8
    assert F.mse_loss(small(x), model(x)) < 1e-3 * model(x).var(dim=0).mean()
