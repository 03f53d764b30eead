import subprocess
import sys

_SCRIPT = """
import importlib, pkgutil, sys
import search_spaces.methods, search_spaces.sections, search_spaces.study
import search_spaces.reading.letter_case, search_spaces.reading.references

for package in (search_spaces.methods, search_spaces.sections):
    for module in pkgutil.iter_modules(package.__path__, package.__name__ + "."):
        importlib.import_module(module.name)
print(*sorted({"yaml", "sqlalchemy", "rich", "platformdirs"} & sys.modules.keys()))
"""


def test_the_schema_imports_no_library_that_prune_does_without():
    done = subprocess.run([sys.executable, "-c", _SCRIPT], capture_output=True, text=True, check=True)
    assert done.stdout.split() == []
