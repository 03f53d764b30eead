"""Reading a Hugging Face model from the hub or a folder. Only the driver does. No remote code is run."""

import importlib.util
import json
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from search_spaces.errors import InputError, first_few, first_sentence
from search_spaces.sections.data import DataSpec
from search_spaces.sections.model import HubSpec
from trainables.data.sources.images.processor import MeasuredProcessor, ProcessorFraming
from trainables.data.sources.loading import Preprocessing
from trainables.data.sources.text.corpus import Vocabulary
from trainables.data.sources.text.tokenizing import Tokenizer
from trainables.models.loading.deeper import extra_blocks
from trainables.models.loading.hub_config import HubConfig
from trainables.models.loading.weights import ChannelValues, Trained
from trainables.runtime.seeds import seeded

_USUAL_LENGTH = 512
_MOST_NAMED = 4
_TOKENIZER_FILES = ("tokenizer*", "vocab*", "*.model")


@dataclass(frozen=True)
class HubModel:
    """One revision of a model, whose parts are read as they are asked for."""

    place: str  # Its name on the hub, or a folder.
    config: HubConfig

    @classmethod
    def open(cls, spec: HubSpec, reads_text: bool, generates: bool = False) -> "HubModel":
        if importlib.util.find_spec("transformers") is None:
            raise InputError(f'model: {spec.name} needs transformers: pip install "prunetune[transformers]"')
        file, revision = _config_file(spec)
        with _reading(spec.place, "its config.json"):
            hub = cls(spec.place, HubConfig.read(file.read_bytes(), reads_text, revision, generates))
        return hub.with_config(generation=hub._generation()) if generates else hub

    def with_config(self, **changes: Any) -> "HubModel":
        return replace(self, config=replace(self.config, **changes))

    @classmethod
    def behind(cls, model: Any, data: DataSpec) -> "HubModel | None":
        """The source of a model that `from_pretrained` has read, if it says how to prepare this data."""
        is_theirs = type(getattr(model, "config", None)).__module__.startswith("transformers.")
        if not is_theirs or not getattr(model, "name_or_path", None):
            return None

        def source() -> "HubModel":
            config = HubConfig.read(model.config.to_json_string(), bool(data.text), None)
            return cls(model.name_or_path, config)

        if data.text or data.is_image_files:
            return source()
        with suppress(InputError):  # Arrays may well be inputs of any other kind.
            return hub if (hub := source()).normalization() else None
        return None

    @property
    def notes(self) -> list[str]:
        return [f"The model is {self.place} at revision {self.config.revision}."] * bool(self.config.revision)

    def preprocessing(self, data: DataSpec) -> Preprocessing:
        if data.text:
            return Preprocessing(tokenizer=self._tokenizer(data.max_length))
        is_overruled = data.image_size and (data.mean or data.normalize != "auto")
        if not data.is_image_files or is_overruled or self._image_processor is None:
            return Preprocessing()
        processor = MeasuredProcessor.of(self._image_processor)  # With any size, it must be one to follow.
        return Preprocessing(framing=None if data.image_size else ProcessorFraming.of(processor))

    def processor_settings(self) -> str:
        return self._image_processor.to_json_string()

    def vocabulary(self) -> Vocabulary:
        """What a language model says of its tokens. Its tokenizer stays as it is, to be shipped."""
        config = self.config.as_transformers().get_text_config()
        return Vocabulary(cache(self._own_tokenizer), config.vocab_size, self.config.most_tokens)

    def normalization(self) -> ChannelValues | None:
        """What the image processor does to the colours, or None if there is none that merely scales them."""
        if self.config.reads_text or self._image_processor is None:
            return None
        try:
            found = MeasuredProcessor.of(self._image_processor)
        except InputError:  # `preprocessing` refuses it for image files, and other data may be prepared.
            return None
        return ChannelValues(found.mean, found.std, found.reverses_channels, of_processor=True)

    def weights(self) -> Trained:
        """Read the checkpoint. It may lack the classifier, if it was never fine-tuned, but nothing else."""
        with _reading(self.place, "its weights"), seeded(0, "missing weights"):
            model, report = self.config.auto_class.from_pretrained(
                self.place,
                config=self.config.as_transformers(),
                **self._source,
                dtype=self.config.dtype,
                trust_remote_code=False,
                use_kernels=False,
                weights_only=True,
                ignore_mismatched_sizes=True,  # Otherwise its error points to a report that we hide.
                output_loading_info=True,
            )
        if misfits := sorted({key.rpartition(".")[0] for key, *_ in report["mismatched_keys"]}):
            raise InputError(
                f"model: the weights of {self.place} have other sizes than its config.json gives, as after "
                f"pruning: {first_few(misfits, _MOST_NAMED)}. Start from the dense model, or use a `factory`."
            )
        missing = sorted({key.rpartition(".")[0] for key in report["missing_keys"]})
        inside = f"{model.base_model_prefix}."
        if lacking := [
            name
            for name in missing
            if self.config.generates or (name.startswith(inside) and ".pooler" not in name)
        ]:
            raise InputError(
                f"model: the weights of {self.place} lack {first_few(lacking, _MOST_NAMED)}. Check that they "
                "belong to its config.json."
            )
        left_over, own = (
            [key.removeprefix(inside) for key in keys]
            for keys in (report["unexpected_keys"], model.state_dict())
        )
        if blocks := extra_blocks(left_over, own):
            raise InputError(
                f"model: the weights of {self.place} are deeper than its config.json says: they also have "
                f"{first_few(blocks, _MOST_NAMED)}. Correct the config. If you mean to use only some blocks, "
                "load the model with from_pretrained, and save it to a new folder with save_pretrained."
            )
        return Trained(model.state_dict(), self.normalization(), missing)

    def _generation(self) -> str | None:
        from transformers import GenerationConfig

        with _reading(self.place, "its generation settings"), suppress(OSError):  # It need not have any.
            return GenerationConfig.from_pretrained(self.place, **self._source).to_json_string()
        return None

    def _own_tokenizer(self) -> Tokenizer | None:
        folder = Path(self.place)  # A model that was built from a config has no place.
        if not self.place or (folder.is_dir() and not any(map(any, map(folder.glob, _TOKENIZER_FILES)))):
            return None
        with _reading(self.place, "its tokenizer"):
            tokenizer = Tokenizer.read(self.place, **self._source)
        # transformers builds one of special tokens alone if it finds no files.
        return tokenizer if len(tokenizer.own) > len(tokenizer.own.all_special_ids) else None

    def _tokenizer(self, max_length: int | None) -> Tokenizer:
        if (tokenizer := self._own_tokenizer()) is None:
            raise InputError(f"model: {self.place} has no tokenizer. Save one there with save_pretrained.")
        own, padding = tokenizer.own, self.config.pad_token_id
        if own.pad_token_id is None and padding in own.all_special_ids:  # Often only the config is told.
            own.pad_token_id = padding
        if own.pad_token_id is None or padding is None:
            raise InputError(
                f"model: {self.place} has no padding token. Give its tokenizer a pad_token and its config a "
                "pad_token_id, and save both to a folder."
            )
        most = min(own.model_max_length, self.config.most_tokens or own.model_max_length)
        if (max_length or 0) > most:
            raise InputError(f"data.max_length: {self.place} takes {most:,} tokens at most. Use no more.")
        own.model_max_length = max_length or min(most, _USUAL_LENGTH)
        taken = self.config.input_names  # A tokenizer may give inputs that the model does not take.
        names = [name for name in own.model_input_names if name in taken]
        own.model_input_names = own.init_kwargs["model_input_names"] = names
        return tokenizer

    @cached_property
    def _image_processor(self) -> Any:
        from transformers import AutoImageProcessor

        folder = Path(self.place)
        in_its_config = "pretrained_cfg" in json.loads(self.config.written)  # timm's models keep it there.
        if folder.is_dir() and not in_its_config and not any(folder.glob("*processor_config.json")):
            return None
        with _reading(self.place, "its image settings"):
            return AutoImageProcessor.from_pretrained(self.place, **self._source, trust_remote_code=False)

    @cached_property
    def _source(self) -> dict[str, Any]:
        """Where transformers is to read. Untold, it tries a silent hub for minutes before its cache."""
        is_local = Path(self.place).is_dir() or not _hub_answers(self.place, self.config.revision)
        return {"revision": self.config.revision, "local_files_only": is_local}


def _hub_answers(name: str, revision: str | None) -> bool:
    from huggingface_hub import get_hf_file_metadata, hf_hub_url
    from huggingface_hub.errors import HfHubHTTPError

    try:
        with suppress(HfHubHTTPError):  # A refusal is an answer, which the reader then explains.
            get_hf_file_metadata(hf_hub_url(name, "config.json", revision=revision))
    except Exception:  # Its HTTP client has errors of many kinds.
        return False
    return True


def _config_file(spec: HubSpec) -> tuple[Path, str | None]:
    """The model's config.json, and its commit on the hub, which all other files must come from."""
    if (folder := Path(spec.place)).is_absolute():
        if not (folder / "config.json").is_file():
            raise InputError(f"model: {folder} has no config.json. Name a folder that save_pretrained wrote.")
        if spec.revision:
            raise InputError(f"model.revision: {folder} is a folder, which has none. Drop this key.")
        return folder / "config.json", None
    from huggingface_hub import hf_hub_download

    remedy = "It is no folder here either. Check the name, your access to it and the network."
    what = f"its revision {spec.revision!r}" if spec.revision else "it"
    with _reading(spec.place, f"{what} from the Hugging Face hub", remedy):
        is_silent = not _hub_answers(spec.place, spec.revision)
        file = Path(
            hf_hub_download(spec.place, "config.json", revision=spec.revision, local_files_only=is_silent)
        )
    return file, file.parent.name


@contextmanager
def _reading(place: str, what: str, remedy: str = "Check its files, and the network.") -> Iterator[None]:
    """Turn a reader's error into one line, and hide its reports and bars: our notes say what matters."""
    from transformers.utils import logging as reports

    before, had_bars = logging.root.manager.disable, reports.is_progress_bar_enabled()
    logging.disable(logging.WARNING)
    reports.disable_progress_bar()
    # Without this, a checkpoint that is no safetensors file starts a thread that asks the hub to convert it.
    os.environ.setdefault("DISABLE_SAFETENSORS_CONVERSION", "true")
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The hub's client and the readers have errors of many kinds.
        raise InputError(f"model: {place}: cannot read {what} ({first_sentence(error)}). {remedy}") from None
    finally:
        logging.disable(before)
        if had_bars:
            reports.enable_progress_bar()
