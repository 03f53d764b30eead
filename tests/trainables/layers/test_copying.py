"""A copy stands on its own, whatever refers to the model."""

import copy
import functools
import gc
import math
import sys
import threading
import types
import weakref

import pytest
import torch
from torch import nn

from tests.support.helpers import exhaustive_unless
from trainables.layers.copying import all_tensors, copied, on_loan

X = torch.randn(8, 4, generator=torch.Generator().manual_seed(0))


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Sequential(nn.Linear(4, 4))).eval()


def closure(model):
    inner = model.forward
    model.forward = lambda x: inner(x)


def global_variable(model):
    space = {"net": model, "nn": nn}
    exec("def run(x): return [nn.Sequential.forward(net, x) for _ in 'a'][0]", space)
    model.forward = space["run"]


def default_argument(model):
    model.register_forward_hook(lambda _, __, y, last=model[2], *, first=model[0]: first(last(y)))


def decorated_twice(model):
    for _ in range(2):
        model.forward = torch.no_grad()(model.forward)


def partial_of_a_closure(model):
    weight = model[0].weight
    model[2].register_forward_pre_hook(functools.partial(lambda k, _, x: k * x[0] @ weight, 2))


def bound_closure(model):
    layers = {"all": [*model], "itself": None}
    layers["itself"] = layers

    def forward(self, x, depth=0):
        return x if depth == 3 else forward(self, layers["all"][depth](x), depth + 1)

    model.forward = types.MethodType(forward, model)


def outside_object(model):
    helper = types.SimpleNamespace(layers=(model[0],), lock=threading.Lock())
    model.register_forward_hook(lambda _, __, y: helper.layers[0](y))


def weak_parent(model):
    model[2].parent = weakref.ref(model)
    model[2].register_forward_hook(lambda layer, _, y: layer.parent()[0](y))


def compiled(model):
    model.forward = torch.compile(model.forward, backend="eager")


REFERENCES = [closure, global_variable, default_argument, decorated_twice, partial_of_a_closure]
REFERENCES += [bound_closure, outside_object, weak_parent, compiled]


@pytest.mark.parametrize("refer", [exhaustive_unless(each is not compiled, each) for each in REFERENCES])
def test_a_copy_computes_with_its_own_tensors_alone(refer):
    refer(model := network())
    wanted, twin = model(X), copied(copied(model))
    for tensor in filter(torch.is_floating_point, all_tensors(model)):
        tensor.data.fill_(math.nan)
    assert torch.equal(twin(X), wanted) and model(X).isnan().all()


def test_nothing_in_a_copy_keeps_the_original_alive():
    for refer in REFERENCES[:-1]:
        refer(model := network())
        watched = [weakref.ref(each) for each in (model, model[0].weight)]
        twin = copied(model)
        del model
        gc.collect(1)
        if any(each() is not None for each in watched):
            gc.collect()
        assert [each() for each in watched] == [None, None] and twin(X).shape == (8, 4), refer


def test_a_hook_goes_on_writing_to_the_users_own_list():
    model, seen = network(), []
    model[0].register_forward_hook(lambda layer, *_: seen.append(layer is model[0]))
    copied(model)(X)
    assert seen == [True]


@pytest.mark.parametrize("value", [math, sys.__stderr__, threading.Lock(), types.SimpleNamespace(of=math)])
def test_what_cannot_be_copied_is_shared_and_all_else_is_not(value):
    model = network()
    model[2][0].extras = {"values": [value], "sizes": [1]}
    twin = copied(model)
    assert (
        twin[2][0].extras["values"][0] is value
        and twin[2][0].extras["sizes"] is not model[2][0].extras["sizes"]
    )
    assert {each.data_ptr() for each in all_tensors(twin)}.isdisjoint(
        each.data_ptr() for each in all_tensors(model)
    )


def test_a_model_on_loan_keeps_no_trace():
    model = network()
    model.log, before = [], copy.deepcopy(model.state_dict())
    with on_loan(model):
        model.train()(X)
        model.log.append("called")
        model[0].weight.data.zero_()
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert not model.log and not model[1].training
