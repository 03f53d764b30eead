"""The cores that this process may run on. Slurm and taskset allow only some of a machine's."""

import os


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
