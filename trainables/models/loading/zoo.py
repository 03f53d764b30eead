"""torchvision's and timm's networks, fitted to the data's channels and classes. Both are slow to import."""

import importlib.util
import pickle
from typing import Any

from torch import nn

from search_spaces.errors import InputError, first_line, unknown
from search_spaces.sections.model import TIMM, TORCHVISION, ZooSpec
from trainables.models.loading.weights import ChannelValues, Trained, published_by_timm
from trainables.runtime.user_code import blamed_on
from trainables.storage.downloads import DOWNLOAD_ERRORS, impatient


def build_torchvision(spec: ZooSpec, input_shape: tuple[int, ...], classes: int) -> nn.Module:
    from torchvision import models

    name = spec.name.removeprefix(TORCHVISION)
    arguments: dict[str, Any] = {"num_classes": classes}
    if name in ("googlenet", "inception_v3"):  # torchvision sets these itself when it loads weights.
        arguments |= {
            "aux_logits": False,
            "init_weights": not spec.pretrained,
            "transform_input": spec.pretrained,
        }
    if name.startswith("vit_"):
        arguments["image_size"] = input_shape[1]
    with blamed_on("model.args"):
        model = models.get_model(name, **(arguments | spec.args))

    place, stem = next(item for item in model.named_modules() if isinstance(item[1], nn.Conv2d))
    if getattr(spec, "stem", None) == "cifar":
        model.conv1, model.maxpool = nn.Conv2d(input_shape[0], 64, 3, padding=1, bias=False), nn.Identity()
    elif input_shape[0] != stem.in_channels:
        window = stem.kernel_size, stem.stride, stem.padding
        model.set_submodule(
            place, nn.Conv2d(input_shape[0], stem.out_channels, *window, bias=stem.bias is not None)
        )
    return model


def build_timm(spec: ZooSpec, input_shape: tuple[int, ...], classes: int) -> nn.Module:
    with blamed_on("model"):
        return _create_timm(spec, input_shape, num_classes=classes)


def pretrained(spec: ZooSpec, input_shape: tuple[int, ...]) -> Trained:
    """Download a network's published weights, with the classifier that they were trained with."""
    if spec.name.startswith(TIMM):
        try:
            model = _create_timm(spec, input_shape, pretrained=True)
        except InputError:
            raise
        except Exception as error:  # The hub's client has errors of many kinds.
            raise _unobtainable(
                spec, error, "Check the name and the network, or give model.weights."
            ) from None
        return Trained(model.state_dict(), published_by_timm(model))

    from torchvision import models

    name = spec.name.removeprefix(TORCHVISION)
    published = models.get_model_weights(name).__members__
    source = published.get("IMAGENET1K_V1", published["DEFAULT"])
    try:
        with impatient():
            weights = source.get_state_dict(progress=False, check_hash=True, weights_only=True)
    except (*DOWNLOAD_ERRORS, pickle.UnpicklingError, EOFError) as error:
        raise _unobtainable(spec, error, f"Put {source.url} in $TORCH_HOME/hub/checkpoints.") from None
    if name.startswith("densenet"):  # Its files use older names, which only torchvision can translate.
        weights = models.get_model(name, weights=source).state_dict()
    weights = {key: value for key, value in weights.items() if not key.lower().startswith("aux")}
    return Trained(weights, ChannelValues(source.transforms().mean, source.transforms().std))


def _create_timm(spec: ZooSpec, input_shape: tuple[int, ...], **arguments: Any) -> Any:
    if importlib.util.find_spec("timm") is None:
        raise InputError(f'model: {spec.name} needs timm. Install it: pip install "prunetune[timm]"')
    import timm

    name = spec.name.removeprefix(TIMM)
    if not timm.is_model(name) or ("." in name and name not in timm.list_pretrained()):
        known = timm.list_pretrained() if "." in name else timm.list_models()
        raise InputError(f"model.name: {unknown('timm model', name, known)}")
    if getattr(timm.models.get_pretrained_cfg(name), "fixed_input_size", False):
        arguments["img_size"] = tuple(input_shape[1:])
    arguments |= spec.args
    return timm.create_model(name, in_chans=input_shape[0], **arguments)


def _unobtainable(spec: ZooSpec, error: Exception, remedy: str) -> InputError:
    return InputError(f"model.pretrained: cannot get {spec.name}'s weights ({first_line(error)}). {remedy}")
