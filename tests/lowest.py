"""Prints pip's constraints for the oldest release of each library that pyproject.toml allows.

`make test-lowest` installs those, and runs the tests on them.
"""

import re
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
EXTRAS = [each for name, extra in PROJECT["optional-dependencies"].items() if name != "dev" for each in extra]

if __name__ == "__main__":
    for requirement in PROJECT["dependencies"] + EXTRAS:
        if found := re.match(r"([\w-]+)(?:\[\w+])?>=([\d.]+)", requirement):
            major, minor, patch, *_ = [*found[2].split("."), "0", "0"]
            print(f"{found[1]}~={major}.{minor}.{patch}")
