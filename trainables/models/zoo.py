"""torchvision's networks, fitted to the data's channels and classes. It is slow, so imported late."""

import pickle

from torch import nn

from search_spaces.architectures import ResnetSpec, TorchvisionSpec
from search_spaces.errors import InputError
from trainables.downloads import DOWNLOAD_ERRORS, impatient


def build_resnet(spec: ResnetSpec, input_shape: tuple[int, ...], classes: int) -> nn.Module:
    from torchvision import models

    model = models.get_model(spec.name, num_classes=classes)
    if spec.stem == "cifar":
        model.conv1, model.maxpool = nn.Conv2d(input_shape[0], 64, 3, padding=1, bias=False), nn.Identity()
    elif input_shape[0] != 3:
        model.conv1 = nn.Conv2d(input_shape[0], 64, 7, stride=2, padding=3, bias=False)
    return model


def build_alexnet(spec: TorchvisionSpec, input_shape: tuple[int, ...], classes: int) -> nn.Module:
    from torchvision import models

    model = models.alexnet(num_classes=classes)
    if input_shape[0] != 3:
        model.features[0] = nn.Conv2d(input_shape[0], 64, 11, stride=4, padding=2)
    return model


def load_pretrained(model: nn.Module, name: str) -> None:
    """torchvision's ImageNet weights. A layer that the data made us resize stays random."""
    from torchvision import models

    source = models.get_model_weights(name)["IMAGENET1K_V1"]
    try:
        with impatient():
            weights = source.get_state_dict(progress=False, check_hash=True, weights_only=True)
    except (*DOWNLOAD_ERRORS, pickle.UnpicklingError, EOFError) as error:
        raise InputError(
            f"model.pretrained: cannot get {name}'s weights ({str(error).splitlines()[0]}). "
            f"Put {source.url} in $TORCH_HOME/hub/checkpoints."
        ) from None
    own = model.state_dict()
    model.load_state_dict({k: v for k, v in weights.items() if v.shape == own[k].shape}, strict=False)
