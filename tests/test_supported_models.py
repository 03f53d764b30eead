"""A quick part of `make supported-models`, on small images."""

import pytest

from search_spaces.sections.model import TORCHVISION_NAMES
from tests import supported_models


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param("torchvision/shufflenet_v2_x0_5", "l1", marks=pytest.mark.exhaustive),
        ("torchvision/squeezenet1_1", "spline"),
        pytest.param("timm/ghostnet_050", "spline", marks=pytest.mark.exhaustive),
        ("timm/edgenext_xx_small", "magnitude"),
    ],
)
def test_a_family_is_halved_and_exported(name, method):
    assert supported_models.try_method(*supported_models.build(name, side=64), method).share is not None


def test_the_list_has_each_of_torchvisions_families_and_the_page_has_each_model():
    assert {name[:4] for name in supported_models.TORCHVISION} == {name[:4] for name in TORCHVISION_NAMES}
    page = supported_models.PAGE.read_text("utf-8")
    assert [
        name for name in supported_models.NAMES if f"| `{name}` |" not in page
    ] == [] and "failed" not in page
