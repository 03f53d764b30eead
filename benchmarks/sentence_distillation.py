"""A short distillation of the SST-2 study's smallest models.

It trains them as a trial would. A study would also fine-tune the dense model as its control, which takes
longer than all the rest.
"""

import statistics
import sys
import time

from torch import nn

import prunetune
from benchmarks.harness import Lead
from orchestrator.ledger.folder import StudyFolder
from search_spaces.folders import cache_folder
from search_spaces.reading.study_file import read_study
from trainables.checkpoint.model_file import load_model
from trainables.outcome import FINETUNING
from trainables.recovery.distillation import teacher_terms
from trainables.task import Task
from trainables.training.trainer import Segment, Trainer

BUDGET, TARGET = 0.125, 90
CHANGES = [
    "data.train_fraction=0.2",
    "finetune={epochs: 1, distill: 0.9, temperature: 4, warmup_epochs: 0.1}",
]
RATES = (3e-5, 2e-4)  # Validation accuracy on the first seed picks one.


def after_distillation(results: prunetune.Results) -> Lead:
    study = read_study(results.study, CHANGES)
    task = Task.of_study(study, cache_folder())
    rows = results.trials[results.trials["budget"] == BUDGET].sort_values("seed")
    trials = dict(zip(rows["seed"], rows["trial"], strict=True))
    terms = teacher_terms(task, seed=0)  # The dense model is the same on every seed.

    def distilled(seed: int, rate: float) -> tuple[float, nn.Module]:
        model = load_model(StudyFolder(results.path).model_file(trials[seed]), results.path)
        recipe, started = task.conditions.finetune.model_copy(update={"lr": rate}), time.process_time()
        (epoch,) = Trainer(model, Segment(FINETUNING, recipe, terms, recipe.warmup_epochs), task, seed).run()
        seconds = time.process_time() - started
        print(
            f"  seed {seed}, rate {rate:g}: validation {epoch.val_score:.4f}, {seconds:.0f} s",
            file=sys.stderr,
        )
        return epoch.val_score, model

    first, *others = trials
    tried = {rate: distilled(first, rate) for rate in RATES}
    best = max(RATES, key=lambda rate: tried[rate][0])
    models = [tried[best][1], *(distilled(seed, best)[1] for seed in others)]
    scores = [100 * task.objective.evaluate(model, task.data.test)["score"] for model in models]
    print(f"  on {len(task.data.train):,} phrases, at {best:g}: test {scores}", file=sys.stderr)
    before = 100 * rows["test_accuracy"].mean()
    return Lead(f"obs at {BUDGET} of the MACs, distilled", "Before", statistics.mean(scores), before, TARGET)
