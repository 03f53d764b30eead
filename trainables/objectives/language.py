"""A causal language model, which predicts each token of a window from those before it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from search_spaces.sections.metrics import PERPLEXITY, Metric
from trainables.data.dataset import Split
from trainables.layers.stack import Stack
from trainables.objectives.base import Scores, TaskObjective

_BATCHES_TOGETHER = 32  # So many pass a block while it is in hand.


@dataclass(frozen=True)
class Language(TaskObjective):
    """A sample is a window of tokens, which are its own targets. Of its logits, only their loss is held."""

    stack: Stack
    metric: Metric = PERPLEXITY

    @property
    def output_meaning(self) -> str:
        return "logits: at each position, one score for each token that may come next"

    @property
    def identity(self) -> Any:
        return [self.metric.name]

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return self.predict(outputs, targets).mean()

    def predict(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Each window's mean loss. Nothing follows its last token, and nothing predicts its first."""
        losses = functional.cross_entropy(
            outputs.flatten(0, 1), targets.roll(-1, 1).flatten(), reduction="none"
        )
        return losses.view_as(targets)[:, :-1].mean(dim=1)

    def scores(self, predictions: Tensor, targets: Tensor) -> Scores:
        return {"score": float(predictions.double().mean().exp())}

    def contributions(self, predictions: Tensor, targets: Tensor) -> np.ndarray:
        losses = predictions.double()
        return (losses.mean().exp() * (1 + losses - losses.mean())).numpy()

    def divergence(self, outputs: Tensor, teacher: Tensor, temperature: float) -> Tensor:
        own, wanted = ((each / temperature).log_softmax(dim=-1).flatten(0, 1) for each in (outputs, teacher))
        return temperature**2 * functional.kl_div(own, wanted, reduction="batchmean", log_target=True)

    def label_free_loss(self, outputs: Tensor, generator: torch.Generator, temperature: float = 1) -> Tensor:
        """The loss at tokens that are drawn from the prediction. Its gradient's square is a token's share."""
        logits = outputs.flatten(0, 1)
        chances = torch.rand(len(logits), 1, generator=generator).to(logits.device)
        drawn = torch.searchsorted(logits.detach().softmax(dim=1).cumsum_(dim=1), chances)
        tokens = drawn.flatten().clamp_max(logits.shape[1] - 1)
        return functional.cross_entropy(logits, tokens, reduction="sum") / outputs.shape[1] ** 0.5

    def constant_score(self, model: nn.Module, split: Split) -> float:
        """The perplexity of always giving the tokens' frequencies."""
        counts = np.unique(np.asarray(split.targets)[:, 1:], return_counts=True)[1]
        return float(np.exp(-(counts * np.log(counts / counts.sum())).sum() / counts.sum()))

    def answers(self, model: nn.Module, split: Split, what: str) -> Any:
        """Yield each batch's logits and targets. Only one block is widened, and on the device, at a time."""
        parts = split.parts(split.fitting(len(split)))
        for start in range(0, len(parts), _BATCHES_TOGETHER):
            inputs, targets = zip(*split.read(parts[start : start + _BATCHES_TOGETHER]), strict=True)
            outputs = self.stack.outputs(model, inputs, what)
            yield from ((next(outputs), each) for each in targets)

    def _predictions_of(self, model: nn.Module, split: Split) -> tuple[Tensor, Tensor]:
        return self._predictions(self.answers(model, split, "scoring"))
