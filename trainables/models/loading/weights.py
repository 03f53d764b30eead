"""Finding a model's weights among a file's tensors."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

from torch import Tensor, nn

from search_spaces.errors import InputError, counted, first_few
from trainables.layers.kinds.registry import is_known, weighted_kind
from trainables.models.adapting.computed_weights import computed_from, plain_name
from trainables.models.loading.deeper import extra_blocks
from trainables.models.loading.weights_file import KEY

Weights = dict[str, Tensor]

# Where a file holds several sets of weights, the first of these names is the model itself.
_NESTINGS = ("state_dict", "model", "model_state_dict", "model_state", "net", "network", "module", "weights")
# DataParallel, torch.compile, activation checkpoints and FSDP put these into the names of what they wrap.
_WRAPPERS = {"module", "_orig_mod", "_checkpoint_wrapped_module", "_fsdp_wrapped_module"}
_MOST_NAMED = 5


@dataclass(frozen=True)
class ChannelValues:
    """How RGB pixels from 0 to 1 become the inputs that published weights were trained on."""

    mean: tuple[float, ...]
    std: tuple[float, ...]
    reversed_channels: bool = False  # Whether they are then put in the order blue, green, red.
    of_processor: bool = False  # Whether they are those of a Hugging Face image processor.


def published_by_timm(model: nn.Module) -> ChannelValues | None:
    """The values that timm has left on a model of its own, or None for any other model."""
    config = getattr(model, "pretrained_cfg", None)
    return ChannelValues(config["mean"], config["std"]) if config else None


@dataclass(frozen=True)
class Trained:
    """Trained weights under the names that their file or their publisher gives them."""

    tensors: Weights
    normalization: ChannelValues | None = None  # What they were trained with, if that is published.
    lacking: Sequence[str] = ()  # The layers that a Hugging Face checkpoint has no weights for.


@dataclass(frozen=True)
class Matched:
    """A file's weights, under the model's own names."""

    weights: Weights
    resized: dict[str, int]  # The layers that they do not fit, each with the number of units in the file.
    notes: list[str]


def match_weights(
    stored: Weights, model: nn.Module, resizable: Sequence[str], written: Callable[[], nn.Module]
) -> Matched:
    """Find `model`'s weights among `stored`. `written` builds it with its computed weights intact."""
    own = model.state_dict(keep_vars=True)
    place, sources = _sources(stored, own)
    weights, used = _found_in(stored, sources, cache(written))
    if quantised := [name for name, value in weights.items() if value.is_quantized]:
        raise InputError(f"{KEY}: {quantised[0]} is quantised. Use the checkpoint of the float model.")

    misfits = [name for name, value in weights.items() if value.shape != own[name].shape]
    resized = {layer: _units(model, layer, weights) for layer in resizable if f"{layer}.weight" in misfits}
    covered = {id(own[name]) for name in weights}  # Tied weights are often saved once.
    absent = [
        name for name in own if id(own[name]) not in covered and not name.endswith("num_batches_tracked")
    ]
    built = [
        name
        for name in absent
        if not isinstance(own[name], nn.Parameter) and not is_known(_owner(model, name))
    ]
    left_out = [key for key in stored if key not in used]
    problems = {
        "The file lacks": [name for name in absent if name not in built],
        "Other shapes have": [
            f"{name} (file {list(weights[name].shape)}, model {list(own[name].shape)})"
            for name in misfits
            if name.rpartition(".")[0] not in resized
        ],
    }
    if any(problems.values()):
        problems["The model has no"] = left_out * bool(problems["The file lacks"])
        said = " ".join(
            f"{words} {first_few(names, _MOST_NAMED)}." for words, names in problems.items() if names
        )
        raise InputError(f"{KEY}: they do not fit the model. {said} Check the model and its arguments.")
    _refuse_a_deeper_network(left_out, used, place)

    notes = []
    if built:
        listed = first_few(built, _MOST_NAMED)
        notes.append(f"The file lacks the buffers {listed}, which stay as the model builds them.")
    if left_out:
        listed = _by_place(left_out, used)
        notes.append(
            f"Left out {counted(len(left_out), 'tensor')} of the file, beside the model's: {listed}."
        )
    kept = {name: value for name, value in weights.items() if name.rpartition(".")[0] not in resized}
    return Matched(
        {name: value.to_dense().to(own[name].dtype) for name, value in kept.items()}, resized, notes
    )


def _refuse_a_deeper_network(left_out: list[str], used: set[str], place: str) -> None:
    """Only the keys in the model's `place` count. Another place holds another model, such as an average."""

    def within(keys: Iterable[str]) -> list[str]:
        start = f"{place}." * bool(place)
        inside = (plain_name(key).removeprefix(start) for key in keys if key.startswith(start))
        return [_unwrapped(key.split(".")) for key in inside]

    if blocks := extra_blocks(within(left_out), within(used)):
        raise InputError(
            f"{KEY}: they are a deeper network's. The file also has {first_few(blocks, _MOST_NAMED)}, of the "
            "same kind as the model's own blocks. Build the model with the file's depth. If you mean to use "
            "only some blocks, load the file with load_state_dict(..., strict=False) and save that model's "
            "weights."
        )


def _found_in(
    stored: Weights, keys_by_name: Mapping[str, list[str]], written: Callable[[], nn.Module]
) -> tuple[Weights, set[str]]:
    """The model's tensors that the file has or gives, and the file's keys that they come from."""
    weights, used = {}, set()
    for name, keys in keys_by_name.items():
        plain = [key for key in keys if key.rpartition(".")[2] == name.rpartition(".")[2]]
        sources = {key: stored[key] for key in keys if key not in plain}
        # The sources come first: beside them, a whole model holds the tensor as it was before the last step.
        if sources and (computed := computed_from(name, sources, written)) is not None:
            weights[name] = computed
            used.update(keys)
        elif plain:
            weights[name] = stored[plain[0]]
            used.add(plain[0])
    return weights, used


def _sources(stored: Weights, own: Mapping[str, Tensor]) -> tuple[str, dict[str, list[str]]]:
    """The place in the file that has most of the model, and its keys for each of the model's names."""
    places: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    names = _spellings(own)
    for key in stored:
        # A computed tensor's sources stand for it, unless the model has them itself.
        for spelling in dict.fromkeys([key, plain_name(key)]):
            parts = spelling.split(".")
            ends = {".".join(parts[:cut]): names.get(_unwrapped(parts[cut:])) for cut in range(len(parts))}
            for place, name in ends.items():
                if name:
                    places[place][name].append(key)
            if any(ends.values()):
                break

    def merit(place: str) -> tuple[int, int, int, int]:
        found, parts = places[place], place.split(".")
        fitting = sum(
            stored[keys[0]].shape == own[name].shape or len(keys) > 1 for name, keys in found.items()
        )
        usual = min(
            (_NESTINGS.index(part) for part in parts[:1] if part in _NESTINGS), default=len(_NESTINGS)
        )
        return len(found), fitting, -usual, -sum("ema" in part.lower() for part in parts)

    best = max(places, key=merit, default="")
    return best, places[best]


def _spellings(own: Mapping[str, Tensor]) -> dict[str, str]:
    """The model's names without wrappers. A file may also have been saved from inside its one child."""
    names = {_unwrapped(name.split(".")): name for name in own}
    inner = names
    while all("." in name for name in inner) and len({name.partition(".")[0] for name in inner}) == 1:
        inner = {name.partition(".")[2]: full for name, full in inner.items()}
        if all("." in name for name in inner):  # A bare `weight` could be any layer's.
            names = inner | names
    return names


def _unwrapped(parts: list[str]) -> str:
    return ".".join(part for part in parts if part not in _WRAPPERS)


def _owner(model: nn.Module, name: str) -> nn.Module:
    return model.get_submodule(name.rpartition(".")[0])


def _units(model: nn.Module, layer: str, weights: Weights) -> int:
    owner = model.get_submodule(layer)
    return len(weighted_kind(owner).swap_layout(owner, weights[f"{layer}.weight"]))


def _by_place(left_out: list[str], used: set[str]) -> str:
    """List the unused keys. Many in one place, such as an optimiser's, go by the name above them."""
    above_used = {".".join(key.split(".")[:cut]) for key in used for cut in range(key.count(".") + 1)}

    def place(key: str) -> str:
        prefixes = (".".join(key.split(".")[: cut + 1]) for cut in range(key.count(".") + 1))
        return next((prefix for prefix in prefixes if prefix not in above_used), key)

    counts = Counter(map(place, left_out))
    names = dict.fromkeys(key if counts[place(key)] == 1 else f"{place(key)}.*" for key in left_out)
    return first_few([*names], _MOST_NAMED)
