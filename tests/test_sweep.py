"""A quick part of `make sweep`, on small images."""

import pytest

from search_spaces.sections.model import TORCHVISION_NAMES
from tests import sweep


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
    assert sweep.try_method(*sweep.build(name, side=64), method).share is not None


def test_the_sweep_has_each_of_torchvisions_families_and_the_page_has_each_model():
    assert {name[:4] for name in sweep.TORCHVISION} == {name[:4] for name in TORCHVISION_NAMES}
    page = sweep.PAGE.read_text("utf-8")
    assert [name for name in sweep.NAMES if f"| `{name}` |" not in page] == [] and "failed" not in page
