"""How to build a study's model, as plain data that a model's file can hold."""

import inspect
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import nn

from search_spaces.architectures import FactorySpec, ModelSpec, read_model
from trainables.layers import evaluating
from trainables.models import build_model
from trainables.models.own import adopt, resize_head
from trainables.user_code import UserCode


@dataclass(frozen=True)
class Architecture:
    spec: ModelSpec
    input_shape: tuple[int, ...]
    classes: int
    code: UserCode | None = None
    resized_head: str | None = None

    def __call__(self) -> nn.Module:
        if self.code is None or not isinstance(self.spec, FactorySpec):
            return build_model(self.spec, self.input_shape, self.classes)
        model = adopt(self.code.call(**self._classes_if_required(self.code) | self.spec.args), self.code.key)
        if any(map(nn.parameter.is_lazy, model.parameters())):
            with evaluating(model):
                model(torch.zeros(1, *self.input_shape))
        if self.resized_head:
            resize_head(model, self.resized_head, self.classes)
        return model

    def as_header(self) -> dict[str, Any]:
        header = {"model": self.spec.model_dump(), "input_shape": self.input_shape, "classes": self.classes}
        return header | ({"code": asdict(self.code), "resized_head": self.resized_head} if self.code else {})

    @classmethod
    def from_header(cls, header: dict[str, Any]) -> "Architecture":
        code = (
            UserCode(**header["code"] | {"files": tuple(header["code"]["files"])})
            if "code" in header
            else None
        )
        shape = tuple(header["input_shape"])
        return cls(read_model(header["model"]), shape, header["classes"], code, header.get("resized_head"))

    def _classes_if_required(self, code: UserCode) -> dict[str, Any]:
        function = code.load()
        wanted = inspect.signature(function).parameters.get("num_classes") if callable(function) else None
        return {"num_classes": self.classes} if wanted and wanted.default is wanted.empty else {}
