"""What a worker of our own Ray imports as it starts, before it has any work.

Ray runs a copy of this file before it has set the worker's path, so it imports nothing of prunetune.
"""

import gc
import importlib
import os

LIBRARIES = ("ray.tune", "torch", "torch.utils.flop_counter")


def _import_libraries() -> None:
    # Ray sets this only with the first task. Without it, each library starts a thread for every core.
    threads_are_unset = "OMP_NUM_THREADS" not in os.environ
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    gc.disable()  # The libraries' millions of objects live until the end.
    try:
        for name in LIBRARIES:
            importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()
        if threads_are_unset:
            del os.environ["OMP_NUM_THREADS"]


if __package__ != "trainables.worker":
    _import_libraries()
