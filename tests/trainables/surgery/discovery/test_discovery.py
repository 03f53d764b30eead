"""Which groups are found, and what is said of the layers that stay whole."""

import copy

import pytest
import torch
import torch_pruning
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F
from torchvision import models
from torchvision.ops import FrozenBatchNorm2d

import prunetune
from orchestrator.search.plan import make_plan
from search_spaces.reading.study_file import read_study
from tests.support import own_models
from tests.support.helpers import small_study
from tests.trainables.models.adapting.test_own_models import own
from trainables.layers.kinds.registry import has_weights
from trainables.surgery.cutting import cut
from trainables.surgery.discovery import structure, unit_flow
from trainables.surgery.discovery.search import discover

X = torch.randn(2, 3, 32, 32, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    "build",
    [
        lambda: models.resnet18(num_classes=3),
        lambda: models.mobilenet_v3_small(num_classes=3),
        lambda: models.DenseNet(4, (2, 2), 8, num_classes=3),
    ],
    ids=["resnet", "mobilenet", "densenet"],
)
def test_the_groups_are_torch_prunings_where_that_can_follow_the_model(build):
    model = build().eval()
    graph, names = (
        torch_pruning.DependencyGraph().build_dependency(model, X),
        {m: n for n, m in model.named_modules()},
    )
    theirs = [
        {
            (names[dep.layer], graph.is_out_channel_pruning_fn(dep.handler), *sorted(positions))
            for dep, positions in group
            if dep.layer in names
        }
        for group in graph.get_all_groups(ignored_layers=[[*filter(has_weights, model.modules())][-1]])
    ]
    ours = [
        {
            (piece.layer, piece.side == "out", *sorted(piece.positions.flatten().tolist()))
            for piece in group.slices
        }
        for group in discover(model, X).groups
    ]
    assert sorted(map(sorted, ours)) == sorted(map(sorted, theirs))


def placed(x, model):
    return x + model.places


class Between(nn.Module):
    """`step` comes between two convolutions, and two more follow that nothing is in the way of."""

    def __init__(self, step, width=8):
        super().__init__()
        self.step, self.places = step, nn.Parameter(torch.ones(8, 30, 30)) if step is placed else None
        self.first, self.second, self.out = nn.Conv2d(3, 8, 3), nn.Conv2d(width, 6, 1), nn.Conv2d(6, 2, 1)

    def forward(self, x):
        return self.out(self.second(self.step(self.first(x), self)).relu()).mean((2, 3))


FOLLOWED = {
    "channels last and back": lambda x, _: x.permute(0, 2, 3, 1).relu().permute(0, 3, 1, 2),
    "stacked and summed": lambda x, _: torch.stack([x, x.tanh()], dim=1).sum(dim=1),
    "joined along the rows": lambda x, _: torch.cat([x, x.relu()], dim=-2),
    "added to zeros": lambda x, _: torch.zeros(x.shape, dtype=x.dtype) + x,
    "resized and padded": lambda x, _: F.pad(F.interpolate(x, scale_factor=2), (1, 1, 1, 1), "reflect"),
    "gated by its mean": lambda x, _: x * x.mean((2, 3))[..., None, None].sigmoid().expand_as(x),
    "mixed across pixels": lambda x, _: (x.flatten(2) @ torch.eye(900, dtype=x.dtype)).unflatten(2, (30, 30)),
}
STOPPED = {
    "shuffled": (lambda x, _: x.unflatten(1, (2, -1)).transpose(1, 2).flatten(1, 2), "Between.forward"),
    "softmax": (lambda x, _: x.softmax(dim=1), "Between.forward"),
    "a value for each channel and place": (placed, "places"),
    "spelt out": (lambda x, _: x.view(-1, 8, 30, 30), "code that depends on their width"),
}


@pytest.mark.parametrize("name", FOLLOWED)
def test_units_are_followed_through(name):
    assert [group.producers for group in discover(Between(FOLLOWED[name]), X).groups] == [
        ("first",),
        ("second",),
    ]


@pytest.mark.parametrize("name", STOPPED)
def test_an_obstacle_costs_its_own_group_alone_and_is_named(name):
    step, obstacle = STOPPED[name]
    found = discover(Between(step), X)
    assert [group.producers for group in found.groups] == [("second",)] and found.obstacles[
        "first"
    ] == obstacle


def test_a_rule_that_fails_costs_its_own_group_alone(monkeypatch):
    real = unit_flow.follow
    monkeypatch.setattr(
        unit_flow, "follow", lambda func, *rest: 1 / 0 if "tanh" in str(func) else real(func, *rest)
    )
    assert [group.producers for group in discover(Between(lambda x, _: x.tanh()), X).groups] == [("second",)]


def test_units_are_followed_from_a_depthwise_layer_that_shrinks_the_image_into_a_flatten():
    model = nn.Sequential(nn.Conv2d(3, 4, 3), nn.Conv2d(4, 4, 29, groups=4), nn.Flatten(), nn.Linear(16, 2))
    (group,) = discover(model, X).groups
    assert group.consumers[0].positions.tolist() == torch.arange(16).view(4, 4).tolist()


def test_the_two_halves_of_a_gated_unit_go_together():
    group = discover(Between(lambda x, _: torch.mul(*x.chunk(2, dim=1)), width=4), X).groups[0]
    assert group.slices[0].positions.tolist() == [[0, 4], [1, 5], [2, 6], [3, 7]]


def test_swin_and_shufflenet_lose_the_units_inside_their_blocks():
    swin = models.SwinTransformer([4, 4], 16, [2, 2], [2, 2], [4, 4], num_classes=3)
    assert [group.producers for group in discover(swin, X).groups] == [
        (f"features.{stage}.{block}.mlp.0",) for stage in (1, 3) for block in (0, 1)
    ]
    found = {group.producers for group in discover(models.shufflenet_v2_x0_5(), X).groups}
    assert found >= {(f"stage3.{block}.branch2.0", f"stage3.{block}.branch2.3") for block in range(8)}


def test_masks_never_wait_for_the_groups(monkeypatch):
    monkeypatch.setattr(structure, "discover", lambda *_: pytest.fail("it looked for groups"))
    methods = {"magnitude": None, "koopman": None, "random": {"kind": "mask"}, "edmd": None}
    assert make_plan(read_study(small_study(methods=methods, budgets=0.9))).stages()
    small = prunetune.prune(Between(FOLLOWED["added to zeros"]), "koopman", 0.5, X, size="macs")
    assert (small.first.weight == 0).any()


def test_what_stays_whole_is_named_with_its_share():
    def notes(name, **more):
        return make_plan(read_study(small_study(model=own(name), methods="l1", **more))).task.notes

    total = 4 * 36 * 9 + 24 * 36 * 36 + 8 * 36 * 24 + 80
    stem, wide = 4 * 36 * 9 / total, 8 * 36 * 24 / total
    assert notes("Padded", size="macs") == [
        f"These layers cannot be cut safely, and keep all their units: stem ({stem:.1%}), wide ({wide:.1%}). "
        f"In all, {stem + wide:.1%} of the MACs. In their way: Padded.forward."
    ]
    lstm = 2 * (16 * 8 + 16 * 4 + 32) / sum(each.numel() for each in own_models.Recurrent().parameters())
    assert f"the LSTM lstm ({lstm:.1%})" in notes("Recurrent")[0]


class Standardised(nn.Conv2d):
    def forward(self, x):
        return F.conv2d(x, self.weight - self.weight.mean((1, 2, 3), keepdim=True))


@pytest.mark.parametrize(
    ("method", "words"),
    [
        ("l1", "In their way: the weights that 1 changes"),
        ("magnitude", r"saves nothing on them: 1\.weight \(9"),
    ],
)
def test_a_refusal_names_the_layers_in_its_way(method, words):
    model = nn.Sequential(nn.Conv2d(3, 8, 1), Standardised(8, 8, 3), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    with pytest.raises(prunetune.InputError, match=words):
        prunetune.prune(model, method, 0.5, X, size="macs")


@given(st.integers(1, 3), st.booleans(), st.sampled_from([1, 2, 3]), st.integers(0, 99))
@torch.no_grad()
def test_cutting_any_convolution_equals_zeroing_its_units(axes, transposed, groups, seed):
    torch.manual_seed(seed)
    kind, x = getattr(nn, f"Conv{'Transpose' * transposed}{axes}d"), torch.randn(2, 2, *[4] * axes)
    model = nn.Sequential(kind(2, 6, 2), nn.Tanh(), kind(6, 12, 2, groups=groups), nn.Tanh(), kind(12, 2, 1))
    found, zeroed = discover(model, x).groups, copy.deepcopy(model)
    units = torch.tensor([[number, seed % group.width] for number, group in enumerate(found)])
    for (number, unit), layer in zip(units.tolist(), (zeroed[0], zeroed[2]), strict=True):
        gone = found[number].slices[0].positions[unit]
        layer.register_forward_hook(lambda _, __, y, gone=gone: y.index_fill(1, gone, 0))
    cut(model, found, units)
    assert (model[2].in_channels, model[2].out_channels) == (6 - groups, 12 - groups)
    torch.testing.assert_close(model(x), zeroed(x))


def normed(norm):
    torch.manual_seed(0)
    for tensor in norm.state_dict().values():
        tensor.copy_(torch.rand(16)[: tensor.numel()].view(tensor.shape) + 0.5)
    torch.manual_seed(1)
    return nn.Sequential(
        nn.Conv2d(3, 16, 3), norm, nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(16, 3)
    )


@pytest.mark.parametrize("method", ["spline", "hgnp", "spectral", "koopman", "slimming", "scratch"])
def test_a_synchronised_batch_norm_gives_what_a_plain_one_does(method):
    data = torch.randn(16, 3, 6, 6), torch.arange(16) % 3
    plain, synced = (
        prunetune.prune(normed(kind(16)), method, 0.6, data) for kind in (nn.BatchNorm2d, nn.SyncBatchNorm)
    )
    torch.testing.assert_close(synced.state_dict(), plain.state_dict())


def test_a_frozen_batch_norm_moves_splines_lines_as_a_plain_one_does_and_keeps_its_statistics():
    plain, frozen = (
        prunetune.prune(normed(kind(16)), "spline", 0.5, X, rho=1)
        for kind in (nn.BatchNorm2d, FrozenBatchNorm2d)
    )
    torch.testing.assert_close(frozen.eval()(X), plain.eval()(X))
    trained = prunetune.prune(dense := normed(FrozenBatchNorm2d(16)), "spectral", 0.5, X.repeat(8, 1, 1, 1))
    assert torch.isin(trained[1].running_var, dense[1].running_var).all()


def test_a_users_method_gets_a_transposed_weight_with_its_units_first():
    class Rows(prunetune.UnitMethod):
        def score(self, model, layer):
            torch.autograd.grad(self.loss(model, *next(self.batches())), layer.weight)
            return layer.weight.flatten(1).abs().sum(dim=1)

    class Entries(prunetune.MaskMethod):
        def score(self, model, layer):
            return layer.weight.abs()

    dense, x = own_models.Volumes(), torch.randn(4, 64)
    torch.testing.assert_close(*(prunetune.prune(dense, each, 0.5, x).state_dict() for each in (Rows, "l1")))
    left = prunetune.prune(dense, Entries, 0.5, x).grouped.weight
    assert dense.grouped.weight.abs()[left == 0].max() <= left.abs()[left != 0].min()
    with pytest.warns(UserWarning, match="scores no recurrent layer"):
        assert prunetune.prune(
            own_models.Recurrent(), Entries, 0.7, x.view(4, 1, 8, 8)
        ).gru.weight_hh_l1.all()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_a_model_of_any_number_type_is_proven_and_keeps_its_type(dtype):
    model = nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 3)).to(dtype)
    assert [group.producers for group in discover(model, torch.randn(2, 4).to(dtype)).groups] == [("0",)]
    assert {each.dtype for each in model.parameters()} == {dtype}


def test_a_model_that_insists_on_mixed_number_types_is_proven_in_them():
    class Mixed(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.hidden, self.out = nn.Linear(4, 4).bfloat16(), nn.Linear(4, 8), nn.Linear(8, 3)

        def forward(self, x):
            return self.out(self.hidden(self.first(x.bfloat16()).float()).relu())

    assert ("hidden",) in [group.producers for group in discover(Mixed(), torch.randn(2, 4)).groups]
