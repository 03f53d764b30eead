"""Whether torch can compute on this machine's GPUs.

It is tried in a process of its own, since a process that has touched a GPU holds some of its memory for good.
"""

import json
import subprocess
import sys

from search_spaces.errors import first_sentence
from trainables.runtime.hardware import is_out_of_memory

_PROGRAM = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import report; report(int(sys.argv[1]))"


def gpu_problems(count: int) -> list[str | None]:
    """For each of the first `count` GPUs that are visible, why torch cannot use it, or None."""
    command = [sys.executable, "-c", _PROGRAM, str(count), *map(str, sys.path)]
    ran = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if ran.returncode:
        return [f"torch crashed on trying, with status {ran.returncode}"] * count
    return json.loads(ran.stdout.splitlines()[-1])


def report(count: int) -> None:
    """Print each GPU's problem as JSON. This is the program of the process that tries them."""
    print(json.dumps([problem_of(index) for index in range(count)]))


def problem_of(index: int) -> str | None:
    import torch

    if not torch.backends.cuda.is_built():
        on_a_mac = sys.platform == "darwin"
        return "Apple's GPUs are not supported" if on_a_mac else "this torch is built for CPUs only"
    try:  # A kernel must run: a build that lacks this card's architecture still calls it available.
        torch.ones(1, device=f"cuda:{index}").sum().item()
    except (RuntimeError, AssertionError) as error:
        return None if is_out_of_memory(error) else first_sentence(error)
    return None
