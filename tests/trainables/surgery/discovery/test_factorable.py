"""A layer that two factors could not stand for stays whole, and its neighbours do not."""

import pytest
import torch
from torch import nn
from torch.nn import functional

from tests.support.recovery_models import drawn
from trainables.surgery.discovery.factorable import Uses, find_factorable


class Net(nn.Module):
    def __init__(self, use=lambda net, x: net.odd(x), odd=None):
        super().__init__()
        self.first, self.odd, self.last, self.use = (
            nn.Linear(8, 8),
            odd or nn.Linear(8, 8),
            nn.Linear(8, 3),
            use,
        )

    def forward(self, x):
        return self.last(self.use(self, self.first(x).relu()).relu())


class Doubled(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


class Renamed(nn.Linear):
    pass


def changed(change, **arguments):
    change(net := Net(**arguments))
    return net


READ, OWN, SHARED = "reads its weight", "of its own", "several places"
NETS = {
    "weight alone": (lambda: Net(lambda net, x: functional.linear(x, net.odd.weight)), READ),
    "weight as well": (lambda: Net(lambda net, x: net.odd(x) @ net.odd.weight), READ),
    "type": (lambda: Net(lambda net, x: net.odd(x.to(net.odd.weight.dtype))), READ),
    "width": (lambda: Net(lambda net, x: net.odd(x.view(-1, net.odd.in_features))), READ),
    "class": (lambda: Net(lambda net, x: net.odd(x) if isinstance(net.odd, nn.Linear) else x), READ),
    "in training": (lambda: Net(lambda net, x: net.odd(x) + (net.odd.bias if net.training else 0)), READ),
    "in a list": (
        lambda: changed(lambda net: setattr(net, "steps", [net.odd]), use=lambda net, x: net.steps[0](x)),
        READ,
    ),
    "second name": (lambda: changed(lambda net: setattr(net, "alias", net.odd)), SHARED),
    "hook": (lambda: changed(lambda net: net.odd.register_forward_hook(lambda *_: None)), OWN),
    "buffer": (lambda: changed(lambda net: net.odd.register_buffer("scale", torch.ones(1))), OWN),
    "forward": (lambda: Net(odd=Doubled(8, 8)), OWN),
    "never called": (lambda: Net(lambda net, x: x), "does not reach"),
    "called twice": (lambda: Net(lambda net, x: net.odd(net.odd(x))), None),
    "by keyword": (lambda: Net(lambda net, x: net.odd(input=x)), None),
    "plain subclass": (lambda: Net(odd=Renamed(8, 8)), None),
}


@pytest.mark.parametrize("name", NETS)
def test_only_the_odd_layer_stays_whole(name):
    build, reason = NETS[name]
    found = find_factorable(build().eval(), drawn(4, 8), frozenset())
    assert [*found.layers] == (["first", "last"] if reason else ["first", "odd", "last"])
    assert [reason in each for each in found.obstacles.values()] == [True] * bool(reason)


def test_a_fused_transformer_layer_reads_its_weights_only_outside_our_own_calls():
    model = nn.Sequential(nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), nn.Linear(8, 3)).eval()
    assert [*find_factorable(model, drawn(4, 5, 8), frozenset()).layers] == ["1"]


def test_a_first_factor_ahead_of_a_stride_has_more_positions():
    grouped, transposed = nn.Conv2d(4, 4, 3, groups=2), nn.ConvTranspose2d(4, 4, 2)
    model = nn.Sequential(nn.Conv2d(2, 4, 3, 2, 1), nn.Conv2d(4, 4, 1), grouped, transposed)
    found = find_factorable(model, drawn(2, 2, 8, 6), frozenset({"1"}))
    assert found.layers == {"0": Uses(4 * 3, {0: (8 * 6, 4 * 3), 1: (4 * 6, 4 * 3), 2: (4 * 3, 4 * 3)})}
    assert [*found.obstacles] == ["2", "3"]
