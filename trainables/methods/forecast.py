"""What each stage and each trial will take, before any has run. A new kind of either needs a case here."""

import math
from dataclasses import dataclass

from search_spaces.sections.recipe import Recipe
from trainables.layers.finding import batch_norms
from trainables.methods.base import AnyMethod, EpochMaskMethod
from trainables.methods.baselines.gradient import Gradient
from trainables.methods.baselines.obs import Obs, SurgeonOrders, SurgeonScores
from trainables.methods.baselines.scratch import Scratch
from trainables.methods.baselines.unpruned import Unpruned
from trainables.methods.edmd.feed_forward import FeedForward
from trainables.methods.edmd.method import Edmd
from trainables.methods.edmd.snapshot_sums import SnapshotSums, TensorTrainMoments
from trainables.methods.edmd.survey import Survey
from trainables.methods.hgnp.curvature import CurvaturePenalty
from trainables.methods.hgnp.method import Hgnp
from trainables.methods.hgnp.rounds import RoundMethod
from trainables.methods.koopman.method import KoopmanModes
from trainables.methods.koopman.snapshots import recorded_steps
from trainables.methods.spectral.method import Spectral
from trainables.methods.spline.early_bird import PartitionDistances
from trainables.methods.spline.method import Spline
from trainables.recovery.calibration.stage import CalibrationRun
from trainables.recovery.distillation import TeacherOutputs, teacher_stages
from trainables.recovery.forecast import RecoveryForecast
from trainables.training.dense import DenseRun
from trainables.training.speeds import Speeds
from trainables.training.stages import Stage, TrainingRun

_CURVATURE_STEPS = 3  # An HGNP step in plain ones, where timing it would take too long.


@dataclass(frozen=True)
class StageForecast:
    """One stage, on one worker."""

    seconds: float
    stored_bytes: float = 0
    epochs: int = 0
    temporary_bytes: float = 0


@dataclass(frozen=True)
class TrialForecast:
    """One trial, on one worker, once its stages exist."""

    other_seconds: float  # Pruning, measuring and storing.
    training_seconds: float
    epochs: int
    model_bytes: float


class Forecast:
    """Prices stages and trials by `speeds`."""

    def __init__(self, speeds: Speeds) -> None:
        self.speeds, self._task, self._recovery = speeds, speeds.task, RecoveryForecast(speeds)
        # Building a model, and reading its weights from a stage.
        self._loading = speeds.build + speeds.passes(6 * speeds.model_bytes)

    def stage(self, stage: Stage) -> StageForecast:
        speeds, task, recovery, loading = self.speeds, self._task, self._recovery, self._loading
        match stage:
            case DenseRun():
                recipe = stage.recipe(task)
                kept = min(recipe.epochs, 1 + len(task.conditions.earlier_epochs))
                stored = kept * speeds.model_bytes * (1 + _optimizer_states(recipe))
                seconds = self._epochs(recipe.epochs, recipe) + speeds.passes(4 * stored)
                return StageForecast(loading + seconds, stored, recipe.epochs)
            case TrainingRun():
                recipe = task.conditions.method_recipe
                seconds = self._epochs(recipe.epochs, recipe)
                return StageForecast(loading + seconds, speeds.model_bytes, recipe.epochs)
            case CalibrationRun():
                return StageForecast(loading + recovery.calibration(), recovery.calibration_bytes())
            case SurgeonOrders():
                return StageForecast(loading + recovery.surgeon(masked=False))
            case SurgeonScores():
                return StageForecast(loading + recovery.surgeon(masked=True), speeds.model_bytes)
            case KoopmanModes():
                return self._koopman_modes()
            case PartitionDistances():
                probes = min(512, len(task.data.train), 1e10 / task.dense_macs)
                return StageForecast((task.conditions.train.epochs + 1) * (loading + speeds.forward(probes)))
            case TeacherOutputs():
                samples = len(task.data.train)
                return StageForecast(loading + speeds.forward(samples), samples * task.output_bytes)
            case SnapshotSums() | TensorTrainMoments():
                return self._edmd_moments(stage)
            case Survey():
                fits = speeds.products(20 * self._edmd_functions(stage.moments)[0] ** 3) + speeds.calls(
                    30_000
                )
                return StageForecast(loading + fits + 10 * speeds.forward(min(len(task.data.val), 2000)))
        raise NotImplementedError(f"nothing is known of what {stage} takes")

    def dense_row(self) -> TrialForecast:
        return TrialForecast(self._loading + self._measuring(1), 0, 0, self.speeds.model_bytes)

    def trial(self, method: AnyMethod, masked: bool) -> TrialForecast:
        task, keep = self._task, _keep(method)
        share = 1 if masked else keep
        before, own, own_recipe = _course(method)
        finetuning = task.conditions.finetuning_after(before + own)
        own_share = (1 + share) / 2 if isinstance(method, RoundMethod) else share
        curved = _pays_curvature(method, "training")
        training = self._epochs(own, own_recipe, own_share, curved)
        training += self._epochs(finetuning.epochs, finetuning, share, curved)
        if DenseRun(method.seed) in teacher_stages(task, method.seed):  # The teacher runs in every step.
            training += finetuning.epochs * self.speeds.forward(len(task.data.train))
        other = self._loading + self._pruning(method, keep, masked) + self._measuring(share)
        return TrialForecast(other, training, own + finetuning.epochs, share * self.speeds.model_bytes)

    def _epochs(self, count: int, recipe: Recipe, share: float = 1, curved: bool = False) -> float:
        if not count:
            return 0
        if curved and not self.speeds.is_heavy:
            return count * self.speeds.epoch(recipe, share, [CurvaturePenalty(mu=1e-3, bound=0)])
        return count * self.speeds.epoch(recipe, share) * (_CURVATURE_STEPS if curved else 1)

    def _pruning(self, method: AnyMethod, keep: float, masked: bool) -> float:
        speeds, task, recovery, recipe = self.speeds, self._task, self._recovery, self._task.conditions.train
        if isinstance(method, Unpruned):
            return 0
        # Sizing cuts a model and counts it about ten times. Masks sort all the weights instead.
        seconds = speeds.passes((100 if masked else 10) * speeds.model_bytes) + 5 * speeds.counting
        seconds += recovery.refit(keep, masked) if method.refits else 0
        seconds += recovery.allocation(masked) if method.allocates and not isinstance(method, Obs) else 0
        match method:
            case RoundMethod():
                seconds += recovery.calibration() if method.refits or method.allocates else 0
                scoring = method.settings.score_batches * speeds.step(recipe, (1 + keep) / 2)
                seconds += scoring * (_CURVATURE_STEPS if _pays_curvature(method, "scoring") else 1)
                seconds *= len(method.rounds)
            case Scratch() if method.settings.init == "layerwise":
                seconds += method.settings.pretrain_steps * len(task.groups) * speeds.step(recipe, keep) / 2
            case Gradient():
                seconds += 3 * speeds.forward(min(len(task.data.train), 2048))
            case Edmd():
                seconds += speeds.products(
                    sum(20 * each.functions**3 for each in method.layout.shapes.values())
                )
        if batch_norms(speeds.dense) and (isinstance(method, RoundMethod) or not method.refits):
            seconds += speeds.forward(min(len(task.data.train), 4096), 1 if masked else keep)
        return seconds

    def _measuring(self, share: float) -> float:
        """Scoring before and after fine-tuning, counting, and storing the model with a check of its file."""
        speeds, data = self.speeds, self._task.data
        storing = 2 * speeds.build + speeds.passes(6 * share * speeds.model_bytes)
        return speeds.forward(2 * len(data.val) + len(data.test), share) + 4 * speeds.counting + storing

    def _koopman_modes(self) -> StageForecast:
        speeds, task, recipe = self.speeds, self._task, self._task.conditions.train
        snapshots = len(recorded_steps(task.data.train.batch_count(recipe.batch_size), task.dense_params))
        on_disk = 4 * snapshots * task.dense_params
        decomposing = speeds.products(0.6 * snapshots**2 * task.dense_params + 100 * snapshots**3)
        seconds = self._loading + speeds.epoch(recipe) + decomposing + speeds.passes(6 * on_disk)
        return StageForecast(seconds, 8 * task.dense_params, temporary_bytes=on_disk)

    def _edmd_moments(self, stage: SnapshotSums | TensorTrainMoments) -> StageForecast:
        task, spans = self._task, stage.spans(self._task)
        samples = len(task.data.train)
        if isinstance(stage, TensorTrainMoments):
            samples = min(samples, stage.snapshots)
        elif isinstance(spans[0], FeedForward):
            samples = min(samples, task.conditions.calibration)
        functions = self._edmd_functions(stage)
        entries = [count * (count + span.outputs) for count, span in zip(functions, spans, strict=True)]
        sums = self.speeds.products(samples * spans[0].tokens * sum(entries))
        return StageForecast(self._loading + self.speeds.forward(samples) + sums, 10 * sum(entries))

    def _edmd_functions(self, stage: SnapshotSums | TensorTrainMoments) -> list[int]:
        """L, for each span."""
        widths = [span.inputs for span in stage.spans(self._task)]
        if isinstance(stage, TensorTrainMoments):
            return [stage.max_rank for _ in widths]
        if stage.degree is None:
            return [1 + width + stage.centres for width in widths]
        return [math.comb(width + stage.degree, stage.degree) for width in widths]


def _keep(method: AnyMethod) -> float:
    if isinstance(method, Edmd):
        return method.layout.size(method.task) / method.task.sizer.dense
    if isinstance(method, Spectral) and method.settings.percentile is not None:
        return min((1 - method.settings.percentile / 100) ** 1.5, method.budget or 1)
    return getattr(method, "keep", method.budget or 1)


def _course(method: AnyMethod) -> tuple[int, int, Recipe]:
    """The epochs that its stages have trained, and the epochs and recipe of its own before fine-tuning."""
    conditions, settings = method.task.conditions, method.settings
    dense, own = conditions.train, conditions.method_recipe
    match method:
        case EpochMaskMethod() if getattr(settings, "rewind", False):
            return method.epoch, own.epochs, own
        case EpochMaskMethod():
            left = method.source_run.recipe(method.task).epochs - method.epoch
            return method.epoch, left if settings.finish_training else 0, dense
        case Spline() if settings.early_bird:  # Only training shows the ticket's epoch.
            ticket = math.ceil(dense.epochs / 2)
            return ticket, dense.epochs - ticket if settings.finish_training else 0, dense
        case Hgnp() | Scratch():
            return 0, own.epochs, own
        case RoundMethod():
            return dense.epochs, own.epochs, own
        case Spectral():
            before = own.epochs + (dense.epochs if settings.init == "dense" else 0)
            return before, own.epochs if settings.protocol == "pre" else 0, own
    return (dense if isinstance(method.source_run, DenseRun) else own).epochs, 0, dense


def _pays_curvature(method: AnyMethod, where: str) -> bool:
    return (
        isinstance(method, Hgnp) and method.settings.mu > 0 and method.settings.penalty_in in (where, "both")
    )


def _optimizer_states(recipe: Recipe) -> int:
    """The numbers that it keeps for each parameter."""
    return int(recipe.momentum > 0) if recipe.optimizer == "sgd" else 2
