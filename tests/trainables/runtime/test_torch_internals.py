"""Each private part of PyTorch that torch_internals.py uses. A failure names what an upgrade changed."""

import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from trainables.runtime import torch_internals


def test_a_dispatch_mode_sees_operators_and_leaves_the_compiler_unimported():
    script = """
import sys, torch
from trainables.layers.counting import MacCounter
with MacCounter() as counter:
    torch.ones(2, 3) @ torch.ones(3, 4)
print(counter.macs, "torch._dynamo" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["24", "False"]


def test_conv_forward_pads_as_the_layer_does():
    layer, x = nn.Conv2d(2, 3, 3, padding=1, padding_mode="reflect"), torch.randn(1, 2, 5, 5)
    assert torch.equal(torch_internals.convolve(layer, x, layer.weight, layer.bias), layer(x))


def test_a_tensors_version_counts_its_changes_in_place():
    before = torch_internals.changes_in_place(x := torch.ones(2))
    assert torch_internals.changes_in_place(x.relu_()) == before + 1


def test_a_compiled_model_wraps_the_original():
    assert torch_internals.is_compiled(torch.compile(layer := nn.ReLU())) and not torch_internals.is_compiled(
        layer
    )


def test_forward_hooks_can_be_found_by_their_function():
    def negate(_, __, output):
        return -output

    (layer := nn.Identity()).register_forward_hook(negate)
    assert torch_internals.forward_hooks(layer) == [negate]
    torch_internals.remove_forward_hook(layer, negate)
    assert layer(torch.ones(())) == 1


@pytest.mark.parametrize("kind", ["forward", "forward_pre", "full_backward", "full_backward_pre"])
def test_each_kind_of_hook_is_seen(kind):
    with getattr(layer := nn.Identity(), f"register_{kind}_hook")(print):
        assert torch_internals.has_hooks(layer)
    assert not torch_internals.has_hooks(layer)


def test_a_missing_bias_is_an_empty_slot():
    assert torch_internals.empty_slots(nn.Linear(1, 1, bias=False)) == ["bias"]


def test_an_operators_schema_names_its_arguments():
    named = torch_internals.named_arguments(torch.ops.aten.mean.dim, ["x", [1]], {"dtype": "float"})
    assert named == {"self": "x", "dim": [1], "keepdim": False, "dtype": "float"}


def test_the_hook_that_spectral_norm_leaves_behind_can_be_found():
    layer = nn.utils.remove_spectral_norm(nn.utils.spectral_norm(nn.Linear(2, 2)))
    torch_internals.remove_load_hooks_of_utilities(layer)
    assert not layer.load_state_dict(layer.state_dict()).missing_keys


def test_an_exported_cast_has_a_check_of_the_metadata():
    class Cast(nn.Module):
        def forward(self, x):
            return x.double()

    nodes = torch.export.export(Cast(), (torch.ones(2),)).graph.nodes
    assert sum(torch_internals.checks_metadata(node.target) for node in nodes) == 1


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_hands_its_work_to_parts_that_can_be_replaced(reentrant):
    def runs_in_one_step():
        runs = []
        x = torch.ones(2, requires_grad=True)
        checkpoint(lambda x: runs.append(1) or x.sin(), x, use_reentrant=reentrant).sum().backward()
        return len(runs)

    with pytest.raises(ZeroDivisionError), torch_internals.without_checkpoints:
        with torch_internals.without_checkpoints:
            assert runs_in_one_step() == 1
        assert runs_in_one_step() == 1
        raise ZeroDivisionError
    assert runs_in_one_step() == 2
