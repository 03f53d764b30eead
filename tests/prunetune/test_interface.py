import inspect

import pytest

import prunetune
from prunetune.export.shipping import Export


@pytest.mark.parametrize("public", [*(getattr(prunetune, name) for name in prunetune.__all__), Export])
def test_everything_public_has_a_docstring_of_its_own(public):
    assert public.__doc__
    assert not inspect.isclass(public) or len(public.__doc__.split()) > 20
