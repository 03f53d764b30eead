"""How to build a study's model, as plain data that a model's file can hold."""

import inspect
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import nn

from search_spaces.sections.model import FactorySpec, ModelSpec, read_model
from trainables.layers.modes import evaluating
from trainables.models.adapting.adoption import UNFROZEN, adopt, adopt_in_place, is_frozen, resize_head
from trainables.models.adapting.computed_weights import describe_plain, make_plain, settle_spectral_norms
from trainables.models.builtin.catalogue import build_model
from trainables.models.loading.hub_config import HubConfig
from trainables.runtime.batches import Inputs, forward
from trainables.runtime.nested import map_leaves
from trainables.runtime.user_code import UserCode, blamed_on

_OF_A_FACTORY = ("resized_head", "all_outputs", "several_inputs", "plain_weights")


@dataclass(frozen=True)
class Architecture:
    """The recipe for a model. Calling it builds that model, with random weights."""

    spec: ModelSpec
    input_shape: tuple[int, ...]
    outputs: int
    code: UserCode | None = None
    resized_head: str | None = None
    all_outputs: bool = False  # The user's own objective gets whatever the model returns.
    several_inputs: Any = None  # The inputs' nesting, with each one's type and sizes: "float32 3 8 8".
    plain_weights: bool = True  # Whether computed weights, such as those of `weight_norm`, are made plain.
    hub: HubConfig | None = None

    def __call__(self) -> nn.Module:
        model = self.as_written()
        if self.plain_weights:
            settle_spectral_norms(model)
            make_plain(model)
        if self.code and self.resized_head:
            resize_head(model, self.resized_head, self.outputs)
        return model.requires_grad_() if is_frozen(model) else model

    def as_written(self) -> nn.Module:
        """Build the model as its author wrote it, with its computed weights and its own last layer."""
        if self.hub:
            return adopt_in_place(self.hub.build(self.outputs), self.all_outputs)
        if self.code is None or not isinstance(self.spec, FactorySpec):
            return build_model(self.spec, self.input_shape, self.outputs)
        model = adopt(
            self.code.call(**self._classes_if_required(self.code) | self.spec.args),
            self.code.key,
            self.all_outputs,
        )
        if any(map(nn.parameter.is_lazy, model.parameters())):
            with blamed_on("model", "it cannot take a batch of the data. "), evaluating(model):
                forward(model, self._blank_inputs())
        return model

    def notes(self) -> list[str]:
        """Notes for the user on how the built model differs from the one that they wrote."""
        model = self.as_written()
        frozen = is_frozen(model) and not self.resized_head
        return describe_plain(make_plain(model) if self.plain_weights else []) + [UNFROZEN] * frozen

    def as_header(self) -> dict[str, Any]:
        header = {"model": self.spec.model_dump(), "input_shape": self.input_shape, "width": self.outputs}
        own = {name: getattr(self, name) for name in _OF_A_FACTORY}
        if self.hub:
            return header | {"hub": asdict(self.hub)} | own
        return header | ({"code": asdict(self.code)} | own if self.code else {})

    @classmethod
    def from_header(cls, header: dict[str, Any]) -> "Architecture":
        code = UserCode.from_dict(header["code"]) if "code" in header else None
        own = {name: header[name] for name in _OF_A_FACTORY if name in header}
        own |= {"hub": HubConfig(**header["hub"])} if "hub" in header else {}
        return cls(read_model(header["model"]), tuple(header["input_shape"]), header["width"], code, **own)

    def _blank_inputs(self) -> Inputs:
        def zeros(written: str) -> torch.Tensor:
            dtype, *sizes = written.split()
            return torch.zeros(2, *map(int, sizes), dtype=getattr(torch, dtype))

        return map_leaves(zeros, self.several_inputs) or torch.zeros(2, *self.input_shape)

    def _classes_if_required(self, code: UserCode) -> dict[str, Any]:
        function = code.load()
        wanted = inspect.signature(function).parameters.get("num_classes") if callable(function) else None
        return {"num_classes": self.outputs} if wanted and wanted.default is wanted.empty else {}


def written_inputs(example: Inputs) -> Any:
    """Describe several inputs as `Architecture.several_inputs` holds them. One tensor gives None."""

    def written(tensor: torch.Tensor) -> str:
        return " ".join(map(str, [tensor.dtype, *tensor.shape[1:]])).removeprefix("torch.")

    return None if isinstance(example, torch.Tensor) else map_leaves(written, example)
