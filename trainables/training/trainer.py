"""The one training loop, shared by dense training, the methods and fine-tuning."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from search_spaces.errors import InputError
from search_spaces.sections.recipe import Recipe
from trainables.data.augment import augment
from trainables.layers.copying import load_into
from trainables.layers.counting import MacCounter
from trainables.layers.modes import evaluating
from trainables.layers.number_types import widen
from trainables.outcome import Diverged, Epoch
from trainables.runtime.batches import Inputs, Targets
from trainables.runtime.devices import tf32_convolutions
from trainables.runtime.progress import tracked
from trainables.runtime.seeds import seeded, seeded_generator
from trainables.surgery.masks import Masks
from trainables.task import Task
from trainables.training.losses import Loss, Term
from trainables.training.optimizers import learning_rate, make_optimizer, state_of, warmup_factor
from trainables.training.resuming import Tensors

_WIDEST_REGISTER = 16  # A CPU's widest vector register holds so many floats.


@dataclass(frozen=True)
class Segment:
    """One stretch of training. Trials are compared only within segments of the same name."""

    name: str
    recipe: Recipe
    terms: Sequence[Term] = ()  # These are added to the task's loss.
    warmup_epochs: float = 0.0
    # These two let training go on from the middle of the recipe.
    epochs_done: int = 0
    optimizer_state: dict[str, Tensor] = field(default_factory=dict)
    # These two let a method change the model while it trains, or afterwards.
    before_epoch: Callable[["Trainer"], None] = lambda _: None
    at_end: Callable[[nn.Module], None] = lambda _: None


class Trainer:
    """Trains a model through one segment, an epoch at a time. Any masks are held after every step."""

    def __init__(self, model: nn.Module, segment: Segment, task: Task, seed: int, masks: Masks | None = None):
        if segment.recipe.epochs:
            task.require_trainable(segment.recipe, "train")
        trains = segment.epochs_done < segment.recipe.epochs
        self._narrow_again = widen(model.to(task.device)) if trains else lambda: None
        self.model = model
        self._optimizer_state = segment.optimizer_state
        self.epochs_done = segment.epochs_done
        self._segment, self._data, self._seed = segment, task.data, seed
        self._loss, self._device = Loss(task.objective, segment.terms), task.device
        self._masks = masks or {}
        # A mask is for the weights of eval mode, into which a layer's own `train` may merge an adapter.
        self._masks_in_eval_mode = bool(masks) and any(
            type(layer).train is not nn.Module.train for layer in model.modules()
        )

    @cached_property
    def optimizer(self) -> torch.optim.Optimizer:
        """The optimiser. It is made on first use, so that a segment of no epochs holds no state."""
        return make_optimizer(self.model, self._segment.recipe, self._optimizer_state)

    @cached_property
    def _masked(self) -> list[tuple[Tensor, Tensor]]:
        """Each masked parameter, with its mask in the same type, by which it is quickest to multiply."""
        parameters = {name: self.model.get_parameter(name) for name in self._masks}
        return [(each, self._masks[name].to(each)) for name, each in parameters.items()]

    def state(self) -> dict[str, Tensors]:
        return {"model": self.model.state_dict(), "optimizer": state_of(self.optimizer)}

    def restore(self, state: dict[str, Tensors], epochs_done: int) -> None:
        """Go on from what `state` has given. It must be called before the first epoch."""
        load_into(self.model, state["model"])
        self._optimizer_state, self.epochs_done = state["optimizer"], epochs_done

    def run(self) -> Iterator[Epoch]:
        """Train the remaining epochs. Afterwards the model has its own number types again."""
        try:
            while self.epochs_done < self._segment.recipe.epochs:
                yield self.epoch()
            self._segment.at_end(self.model)
        finally:
            self._narrow_again()

    @torch.enable_grad()  # A caller that only reads a stage may be the first to need it trained.
    def epoch(self, after_step: Callable[[int], None] = lambda _: None) -> Epoch:
        """Train one epoch. Its batches depend on the seed and its number alone, so it can be replayed."""
        recipe, train = self._segment.recipe, self._data.train
        steps, mixed = train.batch_count(recipe.batch_size), recipe.precision == "bfloat16"
        total_loss, first_step = torch.zeros((), device=train.device), MacCounter()
        title = f"{self._segment.name}, epoch {self.epochs_done + 1} of {recipe.epochs}"
        self.model.train()
        with seeded(self._seed, "epoch", self.epochs_done), _denormals_flushed():
            self._segment.before_epoch(self)
            optimizer = self.optimizer  # Taking up a stored state waits for the device, which no step may.
            exact = any(term.needs_float32 for term in self._loss.terms)
            for step, (rows, inputs, targets) in enumerate(tracked(self._batches(), title, steps)):
                with (
                    first_step if step == 0 else nullcontext(),  # Only one step's MACs are counted.
                    nullcontext() if exact else tf32_convolutions(self._device),
                ):
                    with torch.autocast(self._device.type, torch.bfloat16) if mixed else nullcontext():
                        loss = self._loss(self.model, inputs, targets, rows)
                    _require_gradient(loss).backward()
                samples = self._loss.objective.samples_in(inputs)
                if step == 0:
                    macs = first_step.macs * len(train) // samples
                warmth = warmup_factor(self.epochs_done + (step + 1) / steps, self._segment.warmup_epochs)
                self._update(optimizer, warmth * learning_rate(recipe, self.epochs_done + step / steps))
                total_loss += loss.detach() * samples
                after_step(step + 1)

        self.model.eval()
        self.epochs_done += 1
        name, mean_loss = self._segment.name, float(total_loss) / len(train)
        if not math.isfinite(mean_loss):
            where = f"epoch {self.epochs_done} of {name}"
            raise Diverged(f"the loss reached NaN or infinity in {where}. Try a lower learning rate.")
        score = self._loss.objective.evaluate(self.model, self._data.val)["score"]
        return Epoch(name, self.epochs_done, recipe.epochs, mean_loss, score, macs)

    def _batches(self) -> Iterator[tuple[np.ndarray, Inputs, Targets]]:
        recipe, generator = self._segment.recipe, seeded_generator(self._seed, "batches", self.epochs_done)
        # The layout is chosen in each epoch, since a method may have narrowed the model.
        channels_last = self._data.channels_last and gains_from_channels_last(self.model)
        parts = self._data.train.parts(recipe.batch_size, generator)
        for rows, (inputs, targets) in zip(parts, self._data.train.read(parts), strict=True):
            if recipe.augments:
                inputs = augment(inputs, recipe.flip, recipe.crop, generator)
            if channels_last and isinstance(inputs, Tensor) and inputs.dim() == 4:
                inputs = inputs.to(memory_format=torch.channels_last)
            elif recipe.augments:
                inputs = inputs.clone(memory_format=torch.contiguous_format)
            yield rows, inputs, targets

    @torch.no_grad()
    def _update(self, optimizer: torch.optim.Optimizer, lr: float) -> None:
        optimizer.param_groups[0]["lr"] = lr
        optimizer.step()
        optimizer.zero_grad()
        # Masking the gradient would not do, since momentum from before the mask would revive a weight.
        with evaluating(self.model) if self._masks_in_eval_mode else nullcontext():
            for parameter, mask in self._masked:
                parameter.mul_(mask)


def _require_gradient(loss: Tensor) -> Tensor:
    if not loss.requires_grad:
        raise InputError(
            "model: it cannot be trained, since its outputs have no gradient. Take `no_grad` or "
            "`inference_mode` off its `forward`, or use a method that does not train, with no fine-tuning."
        )
    return loss


def gains_from_channels_last(model: nn.Module) -> bool:
    """Whether to feed the model images with their channels last, which a CPU convolves and pools faster.

    But in it, the gradient of a strided 1x1 convolution with fewer inputs than a vector register holds
    overruns its memory (oneDNN issue 6035). Pruning makes just such layers.
    """
    convs = [layer for layer in model.modules() if isinstance(layer, nn.Conv2d)]
    strided = [conv for conv in convs if conv.kernel_size == (1, 1) and conv.stride != (1, 1)]
    return bool(convs) and all(conv.in_channels // conv.groups >= _WIDEST_REGISTER for conv in strided)


@contextmanager
def _denormals_flushed() -> Iterator[None]:
    """Treat denormal numbers as zero. A dead unit's momentum decays into them, and a CPU is slow on them."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
