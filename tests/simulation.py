"""How often a verdict is given, in made-up studies whose truth is known. `make simulation` prints it."""

from collections import Counter
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import special

from analysis.statistics.intervals import ALPHA, Estimate, SampledEstimate
from analysis.statistics.sensitivity import swept_grids
from tests.support.synthetic import swept_study

ACCURACY = 0.85
# Of the variance that decides an answer: the share that belongs to the method, and to the seed. The rest
# is the sample's own difficulty. Last, how far a seed moves the whole model's accuracy.
WORLDS = {"alike": (0.1, 0.0001, 0.0), "apart": (0.03, 0.07, 0.003)}


def answers(generator, world, seeds, samples, gap, methods=2):
    """[methods, seeds, samples]: whether each method is right. The first is better by `gap`."""
    of_method, of_seed, drift = WORLDS[world]
    difficulty = sum(
        share**0.5 * generator.standard_normal(shape, np.float32)
        for share, shape in (
            (1 - of_method - of_seed, samples),
            (of_method, (methods, 1, samples)),
            (of_seed, (methods, seeds, samples)),
        )
    )
    accuracy = (
        ACCURACY + gap * np.eye(methods)[0, :, None, None] + generator.normal(0, drift, (methods, seeds, 1))
    )
    return (difficulty < special.ndtri(accuracy)).astype(float)


def rates(world, seeds, samples, gap=0.0, studies=4000):
    """The shares of studies with a verdict, ours and over seeds alone, and in which our interval is right."""
    generator, counts = np.random.default_rng([seeds, samples]), Counter()
    for _ in range(studies):
        first, second = answers(generator, world, seeds, samples, gap)
        scores = (gaps := first - second).mean(axis=1)
        ours, alone = SampledEstimate.over(scores, gaps, 1 / samples), Estimate.of(scores, 1 / samples)
        for name, each in (("ours", ours), ("seeds alone", alone)):
            counts[name] += bool(each.p_value < ALPHA and (gap == 0 or each.mean > 0))
        low, high = SampledEstimate.over(second.mean(axis=1), second, 1 / samples).interval
        counts["covered"] += bool(low <= ACCURACY <= high)
    return {name: count / studies for name, count in counts.items()}


def sweep_rate(world, seeds, points, gap=0.0, sweeps=300):
    """The share of sweeps that find a difference, with 1,000 validation samples and as many for testing."""
    generator, found = np.random.default_rng([seeds, points]), 0
    for _ in range(sweeps):
        val, test = np.split(answers(generator, world, seeds, 2000, gap, points), 2, axis=2)
        study = swept_study({"rho": tuple(range(points))}, val.mean(axis=2))
        by_trial = dict(enumerate(test.reshape(-1, 1000), start=seeds))  # The dense models come first.
        (grid,) = swept_grids(replace(study, sample_scores=by_trial.__getitem__))
        found += len(grid.as_good) < points
    return found / sweeps


if __name__ == "__main__":
    print(
        "| Seeds are | Seeds | Points | Equal points called different | One that is 5 points better found |"
    )
    print("|---|---|---|---|---|")
    for world, seeds, points in product(WORLDS, (1, 3), (5, 16)):
        equal, found = sweep_rate(world, seeds, points), sweep_rate(world, seeds, points, 0.05, 100)
        print(f"| {world} | {seeds} | {points} | {equal:.1%} | {found:.0%} |", flush=True)
    print()
    print(
        "| Seeds are | Test samples | Seeds | Equal methods called different | The same, over seeds alone "
        "| A gap of 1 point found | Of 5 points |"
    )
    print("|---|---|---|---|---|---|---|")
    for world, samples, seeds in product(WORLDS, (200, 10_000), (1, 3, 10)):
        equal = rates(world, seeds, samples)
        found = [rates(world, seeds, samples, gap, studies=500)["ours"] for gap in (0.01, 0.05)]
        cells = [
            f"{equal['ours']:.1%}",
            f"{equal['seeds alone']:.1%}" * (seeds > 1),
            *(f"{each:.0%}" for each in found),
        ]
        print(f"| {world} | {samples:,} | {seeds} | {' | '.join(cells)} |", flush=True)
