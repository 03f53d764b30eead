"""EDMD on the paper's network: monomials of degree 3 in 20 variables."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.harness import Effort, Finding, in_turns, require_same
from benchmarks.processes import run_python
from benchmarks.tasks import cold_task
from trainables.methods.edmd.block import Gaussians, Monomials, Shape
from trainables.methods.edmd.fit import fit_block, least_squares
from trainables.methods.edmd.snapshot_sums import Sums, lift, snapshot_pairs
from trainables.methods.edmd.spans import candidate_spans
from trainables.training.dense import DenseRun

PAIRS, BLOCK, WIDTH = 58_000, 2048, 20


def fits(effort: Effort) -> Iterator[Finding]:
    x, y = _real_pairs()
    monomials = Monomials(WIDTH, 3, float(x.square().sum(dim=1).mean().sqrt()))

    def ours() -> np.ndarray:
        (sums := Sums(monomials, x[:8], 1)).add(x, y)
        moments = sums.result()
        return least_squares(moments["gram"], moments["cross"]).numpy()

    seconds, found = in_turns(
        effort, ours=ours, peer=lambda: np.linalg.pinv(lift(monomials, x).numpy()) @ y.double().numpy()
    )
    mine, theirs = (lift(monomials, x[:4000]).numpy() @ each[0] for each in found.values())
    require_same(
        np.linalg.norm(mine - theirs) < 1e-4 * np.linalg.norm(theirs), "the fits predict differently"
    )
    work = f"EDMD fit, L = {len(found['ours'][0])}, {len(x):,} pairs"
    yield Finding(work, "numpy.linalg.pinv", seconds["ours"], seconds["peer"], least=5)

    with tempfile.TemporaryDirectory() as home:
        peaks = [
            [run_python("-m", "benchmarks.edmd", count, folder=Path(home)).peak_megabytes]
            for count in (PAIRS, PAIRS // 8)
        ]
    yield Finding(
        "The same fit's memory", "With an eighth of the pairs", peaks[0], peaks[1], most=1.1, unit="MB"
    )
    yield _many_fits(effort, x, y)


def _many_fits(effort: Effort, x: Tensor, y: Tensor) -> Finding:
    """As in a study: one stage serves every dictionary of up to 256 centres."""
    shapes = [
        Shape(WIDTH, WIDTH, centres, rank=rank) for centres in range(25, 251, 25) for rank in (2, 4, 6, 8, 10)
    ]
    epsilon = 1 / float(torch.pdist(x[:512]).square().median())

    def moments(centres: int) -> dict[str, Tensor]:
        (dictionary := Gaussians(WIDTH, centres, epsilon).double()).centres.copy_(x[:centres])
        (sums := Sums(dictionary, x[:512], epsilon)).add(x, y)
        return sums.result()

    def together() -> list[Tensor]:
        shared = moments(256)
        return [fit_block(shape, shared, "data")[0](x[:100]) for shape in shapes]

    def apart() -> list[Tensor]:
        return [fit_block(shape, moments(shape.centres), "data")[0](x[:100]) for shape in shapes]

    seconds, found = in_turns(effort, together=together, apart=apart)
    mine, theirs = (torch.stack(each[0]) for each in found.values())
    require_same((mine - theirs).norm() < 2e-3 * theirs.norm(), "the blocks predict differently")
    return Finding(
        "EDMD, 50 sizes and ranks", "50 separate fits of ours", seconds["together"], seconds["apart"], least=5
    )


def _real_pairs() -> tuple[Tensor, Tensor]:
    data = {"name": "mnist", "val_fraction": 0.001}
    with cold_task("edmd-mlp", data, epochs=14, batch_size=128) as task, torch.no_grad():
        model, (span,) = DenseRun(0).final(task).model, candidate_spans(task, "fc2:act5")
        x, y = map(
            torch.cat, zip(*(pairs for (pairs,) in snapshot_pairs(model, (span,), task, 0)), strict=True)
        )
    return x[:PAIRS], y[:PAIRS]


if __name__ == "__main__":
    import sys

    torch.set_num_threads(1)
    growing = Sums(Monomials(WIDTH, 3, 4), torch.zeros(1, WIDTH), 1)
    for _ in range(int(sys.argv[1]) // BLOCK):
        growing.add(*torch.randn(2, BLOCK, WIDTH))
    sums = growing.result()
    least_squares(sums["gram"], sums["cross"])
