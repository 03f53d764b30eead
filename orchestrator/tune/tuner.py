"""One Ray Tuner for the whole study."""

from collections.abc import Callable

from ray import tune

from orchestrator.cluster.capacity import Capacity
from orchestrator.cluster.session import Session
from orchestrator.libraries import environment
from orchestrator.search.dispatcher import Dispatcher
from orchestrator.tune.scheduler import CellScheduler, Halving
from orchestrator.tune.searcher import CellSearcher, Halt
from trainables.task import Task
from trainables.worker.node_check import NodeRequirements
from trainables.worker.trainable import PruningTrainable

_RETRIES = 1  # Tune's own, after a worker's death. It counts pre-emptions, so `Attempt` decides on more.


def run_tuner(
    task: Task,
    dispatcher: Dispatcher,
    halving: Halving | None,
    capacity: Capacity,
    session: Session,
    requirements: NodeRequirements | None,
    say: Callable[[str], None],
) -> None:
    """Run all of the dispatcher's work as the trials of one Tuner."""
    searcher = CellSearcher(dispatcher, capacity, say)
    scheduler = CellScheduler(
        searcher, capacity, halving, dispatcher.study.search.trial_timeout, session.is_ours, say
    )
    trainable = tune.with_parameters(
        PruningTrainable, task=task, requirements=requirements, home=session.users_home
    )
    trainable.__qualname__ = PruningTrainable.__qualname__  # `top` shows a worker under this name.
    tuner = tune.Tuner(
        trainable,
        tune_config=tune.TuneConfig(
            search_alg=searcher,
            scheduler=scheduler,
            num_samples=-1,
            reuse_actors=True,
            trial_dirname_creator=lambda trial: trial.trial_id,
        ),
        run_config=tune.RunConfig(
            name="tune",
            storage_path=str(session.scratch),
            verbose=0,
            checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            failure_config=tune.FailureConfig(max_failures=_RETRIES),
        ),
    )
    with environment(
        TUNE_MAX_PENDING_TRIALS_PG="100000",  # Otherwise Tune starts the actors one by one.
        TUNE_DISABLE_AUTO_CALLBACK_LOGGERS="1",
        TUNE_DISABLE_SIGINT_HANDLER="1",
        TUNE_GLOBAL_CHECKPOINT_S="1000000",
        RAY_CHDIR_TO_TRIAL_DIR="0",  # The user's code may open files by relative paths.
    ):
        try:
            tuner.fit()
        except Halt as halt:
            raise halt.__cause__ or halt from None
        finally:
            if scheduler.controller and not session.is_ours:  # The workers of our own Ray end with it.
                scheduler.controller.release_workers()
