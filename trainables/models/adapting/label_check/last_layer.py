"""Whether a classifier's last layer has learnt a numbering of the labels, or only happens to fit it."""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from trainables.data.dataset import Split
from trainables.layers.modes import with_autograd
from trainables.layers.tracing import watching
from trainables.models.adapting.adoption import find_heads
from trainables.models.adapting.label_check.numberings import Numbering
from trainables.objectives.classification import Classification

_RIDGE = 0.01  # Of the samples' mean square.


@dataclass(frozen=True)
class LastLayer:
    """What the last layer does with some samples, under one numbering of their labels."""

    votes: Tensor  # What each weight adds to the lead of the samples' own classes.
    features: Tensor  # What it reads of each sample, as rows.
    labels: np.ndarray
    choices: int  # The number of numberings, among which this one was chosen.

    @classmethod
    @with_autograd()
    def of(
        cls, model: nn.Module, objective: Classification, sample: Split, numbering: Numbering
    ) -> "LastLayer | None":
        """Run the samples through a model that may be changed. None if it has no last layer to be seen."""
        if not (heads := find_heads(model, sample.typical(2)[0])):
            return None
        labels, classes = np.asarray(sample.targets), len(objective.classes)
        wanted = np.array([numbering.outputs.get(label, 0) for label in labels.tolist()])
        shares = torch.from_numpy(np.bincount(wanted, minlength=classes) / len(wanted))
        head = model.requires_grad_(False).get_submodule(heads[0])
        weight = cast(Tensor, head.weight).requires_grad_()
        gradient, read, features = torch.zeros_like(weight), list[Tensor](), []
        with watching({heads[0]: head}, lambda _, inputs, __: read.append(inputs.detach())):
            for inputs, targets in replace(sample, targets=wanted).batches():
                scores = objective.class_scores(objective.call(model, inputs, targets))
                lead = (scores * (nn.functional.one_hot(targets, classes) - shares)).sum()
                if not lead.requires_grad or len(read[-1]) != len(targets):
                    return None
                gradient += torch.autograd.grad(lead, weight, materialize_grads=True)[0]
                axis = -1 if isinstance(head, nn.Linear) else 1  # Tokens and pixels are averaged.
                features.append(read.pop().movedim(axis, 1).unsqueeze(-1).flatten(2).mean(dim=2))
        choices = 1 if numbering.rule else math.perm(classes, len(numbering.moved)) - 1
        rows = sample.in_row_order(torch.cat(features))
        return cls((weight.detach() * gradient).double(), rows.double(), labels, choices)

    @property
    def luck(self) -> float:
        """A bound on the probability that random weights favour any of the numberings so much.

        An untrained network often tells well-separated classes apart, in some order. But each of its last
        weights is as likely to vote against an order as for it, so Hoeffding's inequality bounds their lead.
        """
        votes = self.votes.sign() * self.votes.abs().sqrt()  # So a few large weights do not outvote the rest.
        lead = max(0.0, float(votes.sum() / votes.norm()))
        return math.exp(min(0.0, math.log(self.choices) - lead**2 / 2))

    def hits_if_refitted(self) -> np.ndarray:
        """For each sample, whether a new last layer gets it right that ridge regression fits to the others.

        It gains little on a layer that was trained for these classes, and much on one for another task.
        """
        own = torch.from_numpy(np.unique(self.labels, return_inverse=True)[1])
        wanted, rows = nn.functional.one_hot(own).double(), self.features - self.features.mean(dim=0)
        kernel = rows @ rows.T / rows.square().sum(dim=1).mean().clamp_min(1e-30) + 1
        inverse = torch.linalg.inv(kernel + _RIDGE * len(rows) ** 0.5 * torch.eye(len(rows)))
        left_out = wanted - inverse @ wanted / inverse.diagonal()[:, None]
        return (left_out.argmax(dim=1) == own).numpy()
