"""What every kind of layer can be asked."""

from collections.abc import Callable
from typing import Any, Literal

from torch import Tensor, nn

Side = Literal["in", "out"]
Cuts = dict[str, tuple[int, Tensor]]  # By tensor: the axis on which it is cut, and the indices that stay.


class LayerKind:
    """The base of all kinds, and the kind of an unknown layer: units that meet its tensors stay."""

    unit_axis = 1  # The axis of the units in the layer's inputs and outputs.
    mixes_units_in: Callable[..., Tensor] | None = None  # A function in which one unit moves the others.

    def width_names(self, layer: Any, side: Side) -> tuple[str, ...]:
        """The attributes that hold the layer's width on that side."""
        return ()

    def width(self, layer: Any, side: Side) -> int:
        width = getattr(layer, self.width_names(layer, side)[0])
        return width if isinstance(width, int) else width[0]

    def equal_parts(self, layer: Any) -> int:
        """The number of parts into which the layer divides its units. All must lose equally many."""
        return 1

    def follows_its_inputs(self, layer: Any) -> bool:
        """Whether each output is made of one input, so that it goes when that input does."""
        return True

    def outputs_per_input(self, layer: Any) -> int:
        """For a depthwise layer with a channel multiplier, that multiplier. It is 0 for any other layer."""
        return 0

    def masked_names(self, layer: Any) -> list[str]:
        """The parameters that a mask covers."""
        return []

    def cuts(self, layer: Any, side: Side, kept: Tensor) -> Cuts:
        """How to cut each of the layer's tensors, so that only the `kept` units stay."""
        return dict.fromkeys(tensors_with(layer, 0, self.width(layer, side)), (0, kept))

    def set_width(self, layer: Any, side: Side, width: int) -> None:
        for name in self.width_names(layer, side):
            old = getattr(layer, name)
            setattr(layer, name, width if isinstance(old, int) else (width, *old[1:]))


def own_tensors(layer: nn.Module, prefix: str = "") -> list[tuple[str, Tensor]]:
    """A layer's parameters and buffers, without those of its children."""
    return [*layer.named_parameters(prefix, recurse=False), *layer.named_buffers(prefix, recurse=False)]


def tensors_with(layer: nn.Module, axis: int, size: int) -> list[str]:
    return [name for name, tensor in own_tensors(layer) if tensor.shape[axis : axis + 1] == (size,)]


class AddedLayer(nn.Module):
    """A kind of layer that one of our methods adds. A file holds its `stored_name`, not its module."""

    stored_name: str

    def as_stored(self) -> dict[str, Any]:
        """Everything that builds the layer again, except its state dict, as JSON."""
        raise NotImplementedError

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "AddedLayer":
        raise NotImplementedError
