"""A language model may fill half the memory, so each layer is widened and moved only while it runs."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor, nn

from trainables.layers.kinds.base import own_tensors
from trainables.layers.number_types import wide


def is_causal_lm(model: nn.Module) -> bool:
    """True for transformers' own language models, which read a tensor only in its layer, and change none."""
    kind = type(model)
    return kind.__module__.startswith("transformers.") and kind.__name__.endswith(
        ("ForCausalLM", "LMHeadModel")
    )


@contextmanager
def layers_visiting(model: nn.Module) -> Iterator[None]:
    """Let each layer run on copies of its tensors, which are on its inputs' device and at least float32."""
    with ExitStack() as hooks:
        for layer in filter(own_tensors, model.modules()):
            visit = _Lookup() if isinstance(layer, nn.Embedding) else _Visit()
            hooks.enter_context(layer.register_forward_pre_hook(visit.begin))
            hooks.enter_context(layer.register_forward_hook(visit.end, prepend=True, always_call=True))
        yield


class _Visit:
    def begin(self, layer: nn.Module, inputs: tuple[Any, ...]) -> None:
        device = next((each.device for each in inputs if isinstance(each, Tensor)), None)
        # An entry of the instance's dict hides the parameter or buffer of its name.
        self._copies = {name: wide(each.to(device)) for name, each in own_tensors(layer)}
        vars(layer).update(self._copies)

    def end(self, layer: nn.Module, *_: Any) -> None:
        while self._copies:
            del vars(layer)[self._copies.popitem()[0]]


class _Lookup:
    """An embedding stays as it is, since the rows that are looked up are far fewer than its table."""

    def begin(self, layer: Any, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        self._device = inputs[0].device
        return inputs[0].to(layer.weight.device), *inputs[1:]

    def end(self, _: nn.Module, __: Any, rows: Tensor | None) -> Tensor | None:
        return None if rows is None else wide(rows.to(self._device))
