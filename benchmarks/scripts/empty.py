"""python -m benchmarks.scripts.empty TRIALS"""

import sys
import time

from ray import tune

from benchmarks.scripts.tuned import search


def trial(config: dict[str, float]) -> None:
    tune.report({"score": config["x"], "ended": time.time()})


if __name__ == "__main__":
    search(lambda: trial, {"x": tune.uniform(0, 1)}, {"score": "max"}, int(sys.argv[1]), reuse=True)
