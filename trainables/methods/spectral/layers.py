"""Layers in spectral form, and back.

A layer keeps its place and name. Its weight is φ, and a hook scales its output by −λ, so w is never formed.
Where a BatchNorm follows that is not frozen, and so would undo that scale, λ sits on the BatchNorm instead.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from trainables.data.dataset import Dataset, Split
from trainables.layers.finding import per_row, per_unit, unit_axis, weighted_layers
from trainables.layers.kinds.registry import BatchNorm, editing_rows, has_weights, unit_rows
from trainables.surgery.groups import Group
from trainables.task import Task

# The authors draw λ from ±0.5 and φ from ±0.2, for 784 inputs. We keep w's variance as the width changes.
_EIGENVALUE_RANGE = 0.5
_EIGENVECTOR_RANGE = 0.2 * math.sqrt(784)
_SMALLEST_START = 1e-3  # No λ starts below this share of the mean λ of its layer.
_MAX_BYTES = 1 << 30


def spectral_layers(model: nn.Module, task: Task) -> dict[str, nn.Module]:
    """For each layer that gets a λ, what carries it. Frozen, shared and adapted weights get none."""
    found: dict[str, nn.Module] = {}
    for name, layer in weighted_layers(model).items():
        carrier = model.get_submodule(carrier_name := _carrier_name(model, name, task.norm_after))
        weights = [layer.weight, getattr(carrier, "weight", None)]
        trains = all(weight is not None and weight.requires_grad for weight in weights)
        is_plain = {own for own, _ in carrier.named_parameters()} <= {"weight", "bias"}
        if trains and is_plain and {name, carrier_name} <= task.hookable and carrier not in found.values():
            found[name] = carrier
    return found


def _carrier_name(model: nn.Module, layer: str, norm_after: dict[str, str]) -> str:
    norm = norm_after.get(layer, layer)
    return norm if isinstance(model.get_submodule(norm), BatchNorm) else layer


@torch.no_grad()
def make_spectral(model: nn.Module, task: Task, generator: torch.Generator) -> None:
    layers = weighted_layers(model)
    for name, carrier in spectral_layers(model, task).items():
        layer = layers[name]
        if carrier is layer:
            reach = _EIGENVECTOR_RANGE / math.sqrt(unit_rows(layer)[0].numel())
            layer.weight.copy_(torch.empty(layer.weight.shape).uniform_(-reach, reach, generator=generator))
        if layer.bias is not None:
            layer.bias.zero_()
        start = torch.empty(len(unit_rows(layer))).uniform_(
            -_EIGENVALUE_RANGE, _EIGENVALUE_RANGE, generator=generator
        )
        attach(carrier, nn.Parameter(start.to(layer.weight)))


@torch.no_grad()
def unfold(model: nn.Module, task: Task) -> None:
    """Put trained layers in spectral form, with the same function. λ is a row's norm, or |γ|."""
    for carrier in spectral_layers(model, task).values():
        _factor_out(carrier, _row_norms(carrier))


@contextmanager
def folded_for_now(model: nn.Module, task: Task) -> Iterator[None]:
    """Put the model in plain layers for a while. Afterwards each has its λ again, and φ has any change."""
    eigenvalues = {carrier: carrier.get_parameter("eigenvalues").detach() for carrier in carriers(model)}
    fold(model, task)
    yield
    for carrier, values in eigenvalues.items():
        _factor_out(carrier, values)


@torch.no_grad()
def _factor_out(carrier: nn.Module, wanted: Tensor) -> None:
    # A row of zeros may still have a bias, which is divided by λ too.
    eigenvalues = wanted.abs().clamp_min(_SMALLEST_START * (float(wanted.abs().mean()) or 1)).copysign(wanted)
    for rows in _rows_of(carrier):
        rows.div_(per_row(-eigenvalues, rows))
    attach(carrier, nn.Parameter(eigenvalues))


def _rows_of(carrier: nn.Module) -> Iterator[Tensor]:
    """Each of the carrier's parameters with the units first, to be changed in place."""
    for name, parameter in carrier.named_parameters(recurse=False):
        if name == "weight" and has_weights(carrier):
            with editing_rows(carrier) as rows:
                yield rows
        else:
            yield parameter


def _row_norms(layer: nn.Module) -> Tensor:
    weight = (unit_rows(layer) if has_weights(layer) else layer.get_parameter("weight")).detach()
    return weight.reshape(len(weight), -1).norm(dim=1)


def attach(carrier: nn.Module, eigenvalues: nn.Parameter) -> None:
    carrier.register_parameter("eigenvalues", eigenvalues)
    vars(carrier)["_spectral_hook"] = carrier.register_forward_hook(_scale)


def _scale(carrier: nn.Module, _: tuple[Tensor, ...], output: Tensor) -> Tensor:
    eigenvalues = carrier.get_parameter("eigenvalues")
    return output * per_unit(-eigenvalues, output, unit_axis(carrier))  # eq. 3, with λ_m(j) = 0


def carriers(model: nn.Module) -> list[nn.Module]:
    return [module for module in model.modules() if "_spectral_hook" in vars(module)]


def eigenvalues_of(model: nn.Module) -> list[Tensor]:
    return [carrier.get_parameter("eigenvalues") for carrier in carriers(model)]


def set_trainable(model: nn.Module, task: Task, eigenvalues: bool, eigenvectors: bool) -> None:
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(eigenvectors and name not in task.frozen)
    for carrier in carriers(model):
        carrier.get_parameter("eigenvalues").requires_grad_(eigenvalues)
        if isinstance(carrier, BatchNorm):
            carrier.weight.requires_grad_(False)  # A second scale would take λ's meaning away.


def relevance(model: nn.Module, group: Group, norm_after: dict[str, str]) -> Tensor:
    """|λ| of each unit, or its row's norm where there is no λ. Coupled channels take the mean."""

    def own(name: str) -> Tensor:
        carrier = model.get_submodule(_carrier_name(model, name, norm_after))
        if hasattr(carrier, "eigenvalues"):
            return carrier.get_parameter("eigenvalues").detach().abs()
        return _row_norms(carrier if getattr(carrier, "affine", False) else model.get_submodule(name))

    return torch.cat([group.by_unit(name, own(name)) for name in group.producers], dim=1).mean(dim=1)


@torch.no_grad()
def fold(model: nn.Module, task: Task) -> None:
    """Turn the model back into plain layers that compute the same function."""
    for carrier in carriers(model):
        eigenvalues = carrier.get_parameter("eigenvalues")
        del carrier.eigenvalues
        vars(carrier).pop("_spectral_hook").remove()
        for rows in _rows_of(carrier):
            rows.mul_(per_row(-eigenvalues, rows))  # eq. 2: w_ij = −λ_i φ_ij
    set_trainable(model, task, eigenvalues=False, eigenvectors=True)


def skip_first_product(model: nn.Module, data: Dataset) -> tuple[nn.Module, Dataset]:
    """The rest of the model, sharing its parameters, and φx as its data. Both unchanged where that fails.

    While only λ trains, the first layer's φx never changes. In an MLP it is most of the work.
    """
    if type(model) is not nn.Sequential or len(model) < 2:
        return model, data
    if data.has_several_inputs or getattr(data.train.inputs, "with_targets", False):
        return model, data
    flatten, first, *rest = model
    if not isinstance(flatten, nn.Flatten) or not isinstance(first, nn.Linear) or first.weight.requires_grad:
        return model, data
    if 4 * first.out_features * (len(data.train) + len(data.val)) > _MAX_BYTES:
        return model, data

    @torch.no_grad()
    def products(split: Split) -> Split:
        # This calls `forward` itself, since calling the layer would apply λ too.
        parts = [
            first.forward(flatten(inputs).to(first.weight)).cpu().numpy() for inputs, _ in split.batches()
        ]
        return Split(np.concatenate(parts), split.targets, device=split.device, weights=split.weights)

    stand_in = nn.Identity()
    if hasattr(first, "eigenvalues"):
        attach(stand_in, first.get_parameter("eigenvalues"))
    return nn.Sequential(stand_in, *rest), replace(data, train=products(data.train), val=products(data.val))
