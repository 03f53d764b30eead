"""A Hugging Face model's architecture as plain data, from which a worker builds it without the hub."""

import importlib.util
import inspect
import json
import re
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from search_spaces.errors import InputError
from trainables.models.adapting.language import refuse_experts
from trainables.runtime.seeds import seeded

# Keys that can name code to download, or a place on the author's machine.
_LEFT_OUT = re.compile(r"auto_map|custom_pipelines|.*_implementation.*|_name_or_path")


@dataclass(frozen=True)
class HubConfig:
    """The config from which transformers builds its own language model, or classifier of texts or images."""

    written: str  # Its config.json.
    reads_text: bool
    revision: str | None = None
    generates: bool = False  # Whether it is a causal language model.
    generation: str | None = None  # Its generation_config.json.
    processor: str | None = None  # The settings of the image processor, if the study has followed them.

    @classmethod
    def read(
        cls, content: str | bytes, reads_text: bool, revision: str | None, generates: bool = False
    ) -> "HubConfig":
        import transformers

        written = json.loads(content)
        kind = written.get("model_type")
        if kind not in transformers.CONFIG_MAPPING:
            why = (
                "needs code from its own repository, which is never run"
                if "auto_map" in written
                else "is unknown"
            )
            raise InputError(
                f"model: its model_type {kind!r} {why}. Build it in a `factory`, or upgrade transformers."
            )
        if "quantization_config" in written:
            raise InputError("model: it is quantised. Prune the float model, and quantise the result.")
        config = cls(json.dumps(_without_code(written)), reads_text, revision, generates)
        if generates:
            refuse_experts(config.as_transformers().to_dict())
            if type(config.as_transformers()) not in transformers.MODEL_FOR_CAUSAL_LM_MAPPING:
                raise InputError(
                    f"model: a {kind} is no causal language model. Use one such as Llama or GPT-2."
                )
            return config
        for_text = type(config.as_transformers()) in transformers.MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING
        for_images = type(config.as_transformers()) in transformers.MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING
        if not for_text and not for_images:
            raise InputError(f"model: transformers has no {kind} for sequences or images. Use a `factory`.")
        if not (for_text if reads_text else for_images):
            remedy = "Name the column of texts in data.text." if for_text else "Give it images."
            is_causal = any(
                "ForCausalLM" in name or "LMHead" in name for name in written.get("architectures") or ()
            )
            remedy += " To prune it as a language model, set `task: language`." * is_causal
            raise InputError(f"model: a {kind} takes {'texts' if for_text else 'images'}. {remedy}")
        return config

    @property
    def auto_class(self) -> Any:
        if importlib.util.find_spec("transformers") is None:
            raise InputError(
                'This model needs transformers. Install it: pip install "prunetune[transformers]"'
            )
        import transformers

        if self.generates:
            return transformers.AutoModelForCausalLM
        if self.reads_text:
            return transformers.AutoModelForSequenceClassification
        return transformers.AutoModelForImageClassification

    @property
    def input_names(self) -> list[str]:
        """The names of the arguments that a model for texts takes."""
        import transformers

        model_class: Any = transformers.MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING[
            type(self.as_transformers())
        ]
        return [*inspect.signature(model_class.forward).parameters]

    @property
    def pad_token_id(self) -> int | None:
        return getattr(self.as_transformers().get_text_config(), "pad_token_id", None)

    @property
    def most_tokens(self) -> int | None:
        """The length of the longest text that the model has positions for, or None if it has no limit."""
        config = self.as_transformers()
        positions = getattr(config.get_text_config(), "max_position_embeddings", None)
        if positions is None or positions <= 0:
            return None
        with torch.device("meta"):
            layers = self.auto_class.from_config(config, trust_remote_code=False).named_modules()
        # RoBERTa and its kin count their positions from behind the one that padding has.
        padding = (
            getattr(layer, "padding_idx", None)
            for name, layer in layers
            if name.endswith("position_embeddings")
        )
        return positions - next((each + 1 for each in padding if each is not None), 0)

    @property
    def labels(self) -> list[str]:
        """The names of its outputs. Empty if they are only transformers' own, such as LABEL_0."""
        labels = getattr(self.as_transformers(), "id2label", None) or {}
        names = [str(name) for _, name in sorted(labels.items())]
        return [] if all(re.fullmatch(r"LABEL_\d+", name) for name in names) else names

    @property
    def dtype(self) -> torch.dtype:
        """The number type of the checkpoint."""
        return self.as_transformers().dtype or torch.float32

    def as_transformers(self) -> Any:
        import transformers

        written = json.loads(self.written)
        return transformers.CONFIG_MAPPING[written["model_type"]].from_dict(written)

    def build(self, outputs: int) -> nn.Module:
        """Build it with random weights. Only the layers above the encoder, which may go untrained, vary."""
        auto_class, config = self.auto_class, self.as_transformers()
        if self.generates:
            return self._language_model()
        if config.num_labels != outputs:
            config.num_labels, config.problem_type = outputs, None
        with seeded(0, "template"):
            model = auto_class.from_config(config, dtype=self.dtype, trust_remote_code=False)
        encoder = set(model.base_model.modules())
        for layer in model.modules():
            if isinstance(layer, nn.Linear) and layer not in encoder:
                layer.reset_parameters()
        return model

    def _language_model(self) -> nn.Module:
        """The model with weights that are yet to be loaded. Drawing them would take minutes, and memory."""
        from transformers import GenerationConfig
        from transformers.initialization import no_init_weights

        with no_init_weights():
            model = self.auto_class.from_config(
                self.as_transformers(), dtype=self.dtype, trust_remote_code=False
            )
        model.tie_weights()
        if self.generation:
            model.generation_config = GenerationConfig.from_dict(json.loads(self.generation))
        return model


def _without_code(written: Any) -> Any:
    if not isinstance(written, dict):
        return written
    return {key: _without_code(value) for key, value in written.items() if not _LEFT_OUT.fullmatch(key)}
