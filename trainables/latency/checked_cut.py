"""A latency budget without a study: time the layers, cut, time the model, and cut again if it misses."""

from collections.abc import Callable

from search_spaces.errors import InputError
from search_spaces.sections.latency import MOST_CORRECTIONS, check_budget
from trainables.latency.runtimes import CannotRun, beside_dense
from trainables.latency.table import latency_table, runtime_of, timed_inputs
from trainables.layers.copying import copied
from trainables.pipeline import Finished
from trainables.task import Task

Cut = Callable[[Task], Finished]


def cut_to_time(cut: Cut, task: Task, budget: float) -> Finished:
    """Cut to a latency budget, for a task without a table. A budget that is not met gets a note."""
    try:
        return _cut_until_it_fits(cut, task.with_latency_table(latency_table(task, "this machine")), budget)
    except CannotRun as problem:
        raise InputError(f"latency.runtime: {problem} Or use the runtime torch.") from None


def _cut_until_it_fits(cut: Cut, task: Task, budget: float) -> Finished:
    done = cut(task)
    runtime = runtime_of(task)
    dense, inputs = runtime.load(task.initial_model(seed=0)), timed_inputs(task)
    for corrections_left in reversed(range(MOST_CORRECTIONS + 1)):
        planned = task.sizer.share(task.sizer.size(done.pruned.model))
        turns = beside_dense(runtime, runtime.load(copied(done.pruned.model)), dense, inputs)
        check = check_budget(budget, planned, turns.share, turns.error)
        if check != "missed" or not corrections_left:
            break
        try:
            done = cut(task := task.corrected([(planned, turns.share)]))
        except InputError:  # By the corrected table, the method cannot reach the budget.
            break
    if check != "met":
        done.pruned.notes.append(
            f"The latency budget of {budget:g}: {check}. The table gives {planned:.2f} of the dense model's "
            f"time, and the model took {turns.share:.2f} ± {turns.error:.2f}."
        )
    return done
