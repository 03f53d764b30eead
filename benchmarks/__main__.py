"""python -m benchmarks [NAME ...] [--repeats N] [--pairs N] [--patience SECONDS]"""

import argparse
import json
import os
from dataclasses import asdict
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from benchmarks import (
    edmd,
    estimates,
    hgnp,
    koopman,
    language,
    language_scaling,
    latency,
    photo_folders,
    photos,
    prune_defaults,
    recovery_memory,
    sentences,
    spline,
    studies,
    tables,
    training,
    vit,
)
from benchmarks.harness import Effort
from orchestrator.libraries import STAY_LOCAL
from trainables.worker.node_check import hardware, versions

BENCHMARKS = {
    "epoch": training.epoch,
    "hgnp": hgnp.epochs,
    "spline": spline.order,
    "edmd": edmd.fits,
    "koopman": koopman.modes,
    "koopman-memory": koopman.memory,
    "photos": photos.against_peers,
    "additions": photos.with_our_additions,
    "resnet50": photos.resnet50,
    "sentences": sentences.against_dense,
    "sentence-factors": sentences.with_factors,
    "latency": latency.against_macs,
    "vit": vit.against_peers,
    "language": language.widths,
    "language-depth": language.depth_against_widths,
    "language-pattern": language.against_wanda,
    "language-scaling": language_scaling.tenfold,
    "obs-memory": recovery_memory.memory,
    "lowrank-memory": recovery_memory.lowrank_against_obs,
    "prune": prune_defaults.accuracy,
    "prune-memory": prune_defaults.memory,
    "table": tables.against_pyarrow,
    "photo-folder": photo_folders.tenfold,
    "estimate": estimates.quickstart,
    "start": studies.quick_start,
    "empty": studies.empty_trials,
    "tenfold-trials": studies.tenfold_trials,
    "study": studies.against_the_careful_script,
    "usual-script": studies.against_the_usual_script,
    "preset": studies.preset,
}
ON_REQUEST = {"estimate-fashion": estimates.fashion_mlp}
OUT = Path("build/bench.json")


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"default: {' '.join(BENCHMARKS)}; also: {' '.join(ON_REQUEST)}"
    )
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--pairs", type=int, default=5, help="for a ratio that is the median of pairs")
    parser.add_argument("--patience", type=float, default=600, help="a side is not repeated after so long")
    asked = parser.parse_args()
    known = BENCHMARKS | ON_REQUEST
    if unknown := set(asked.names) - known.keys():
        parser.error(f"unknown benchmark {min(unknown)}. Choose from: {', '.join(known)}.")

    os.environ.update(STAY_LOCAL)
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    threadpool_limits(1)  # A trial's default share, for both sides.
    torch.set_num_threads(1)
    findings: list[dict[str, object]] = []
    found = {"hardware": hardware(), "versions": versions("optuna", "mlflow", "pydmd"), "findings": findings}
    print(
        found["hardware"], "\n\n| Work | Peer | Ours | The peer's | Ratio | Target | |\n" + "|---" * 7 + "|"
    )
    OUT.parent.mkdir(exist_ok=True)
    for name in asked.names or BENCHMARKS:
        for finding in known[name](Effort(asked.repeats, asked.patience, asked.pairs)):
            print(f"| {' | '.join(finding.cells())} |", flush=True)
            findings.append(asdict(finding) | {"ratio": finding.ratio, "met": finding.met})
            OUT.write_text(json.dumps(found, indent=1))


if __name__ == "__main__":
    main()
