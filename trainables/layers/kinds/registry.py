"""Which adapter serves which class of layer.

Discovery, cutting, the proof and the masks ask `kind_of(layer)`, and know no layer's type themselves.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional, grad

from trainables.layers.kinds.attention import attention_kind
from trainables.layers.kinds.base import LayerKind
from trainables.layers.kinds.per_unit import FrozenNormKind, GroupNormKind, LastAxisNormKind, PerUnitKind
from trainables.layers.kinds.weighted import (
    ConvolutionKind,
    LinearKind,
    RecurrentKind,
    TransposedKind,
    TransposedLinearKind,
    WeightedKind,
)

Transposed = nn.ConvTranspose1d | nn.ConvTranspose2d | nn.ConvTranspose3d
Weighted = nn.Linear | nn.Conv1d | nn.Conv2d | nn.Conv3d | Transposed
BatchNorm = nn.BatchNorm1d | nn.BatchNorm2d | nn.BatchNorm3d | nn.SyncBatchNorm

_BY_FEATURE = (*BatchNorm.__args__, nn.InstanceNorm1d, nn.InstanceNorm2d, nn.InstanceNorm3d)

KINDS: dict[type[nn.Module], LayerKind] = {
    nn.Linear: LinearKind(),
    nn.Conv1d: ConvolutionKind(grad.conv1d_weight, grad.conv1d_input),
    nn.Conv2d: ConvolutionKind(grad.conv2d_weight, grad.conv2d_input),
    nn.Conv3d: ConvolutionKind(grad.conv3d_weight, grad.conv3d_input),
    nn.ConvTranspose1d: TransposedKind(functional.conv_transpose1d),
    nn.ConvTranspose2d: TransposedKind(functional.conv_transpose2d),
    nn.ConvTranspose3d: TransposedKind(functional.conv_transpose3d),
    nn.RNNBase: RecurrentKind(),
    nn.RNNCellBase: RecurrentKind(),
    nn.GroupNorm: GroupNormKind("num_channels"),
    nn.LayerNorm: LastAxisNormKind(functional.layer_norm),
    nn.RMSNorm: LastAxisNormKind(functional.rms_norm),
    nn.PReLU: PerUnitKind("num_parameters"),
    **dict.fromkeys(_BY_FEATURE, PerUnitKind("num_features")),
}
# These go by their module and name, so that their library is not imported.
_BY_NAME = {("transformers.pytorch_utils", "Conv1D"): TransposedLinearKind()}
_FROZEN_NORM = FrozenNormKind("num_features")
_UNKNOWN = LayerKind()


def kind_of(layer: nn.Module) -> LayerKind:
    kinds = (
        KINDS.get(base) or _BY_NAME.get((base.__module__, base.__name__)) for base in type(layer).__mro__
    )
    known = next(filter(None, kinds), None)
    return known or attention_kind(layer) or (_FROZEN_NORM if _FROZEN_NORM.describes(layer) else _UNKNOWN)


def is_known(layer: nn.Module) -> bool:
    return kind_of(layer) is not _UNKNOWN


def is_frozen_norm(layer: nn.Module) -> bool:
    return kind_of(layer) is _FROZEN_NORM


def has_weights(layer: nn.Module) -> bool:
    return isinstance(kind_of(layer), WeightedKind)


def weighted_kind(layer: nn.Module) -> WeightedKind:
    kind = kind_of(layer)
    assert isinstance(kind, WeightedKind)
    return kind


def unit_rows(layer: Any) -> Tensor:
    """A weighted layer's weight as [units, inputs, ...], however it is stored. It may be a copy."""
    return weighted_kind(layer).swap_layout(layer, layer.weight)


@contextmanager
def editing_rows(layer: Any) -> Iterator[Tensor]:
    """Yield the layer's `unit_rows`, and write any changes to them back into its weight."""
    with torch.no_grad():
        yield (rows := unit_rows(layer))
        if rows is not layer.weight:
            layer.weight.copy_(weighted_kind(layer).swap_layout(layer, rows).clone())
