"""The model that `prune` is handed: making a copy fit for pruning, and giving the result its form back."""

from functools import partial
from typing import Any

import torch
from torch import nn

from search_spaces.sections.conditions import PruneArguments
from trainables.checkpoint.own_code.record import leave_record
from trainables.data.dataset import Dataset
from trainables.layers.copying import copied
from trainables.layers.finding import batch_norms, device_of
from trainables.layers.modes import modes_of, set_modes
from trainables.methods.base import Pruned
from trainables.models.adapting.adoption import adopt, is_frozen, release, unwrapped
from trainables.models.adapting.attention import with_packed_attention
from trainables.models.adapting.checks import require_finite
from trainables.models.adapting.computed_weights import describe_plain, make_plain
from trainables.models.adapting.contract import kept_apart, require_true_copy
from trainables.models.for_prune import fit_to_model
from trainables.models.origin import Origin
from trainables.objectives.base import TaskObjective
from trainables.objectives.user_objective import OwnObjective
from trainables.pipeline import Finished
from trainables.runtime.batches import Inputs
from trainables.surgery.blocks.config import settle_configs
from trainables.surgery.blocks.depth import close_gaps


class UsersModel:
    """The user's own model, which is never changed, and what must be restored on its pruned copy."""

    def __init__(self, model: nn.Module, own: OwnObjective | None) -> None:
        self._dense = adopt(model, "model", all_outputs=own is not None)
        self._original, self._own, self._modes = unwrapped(model), own, modes_of(self._dense)
        self.is_frozen, self.notes = is_frozen(self._dense), _make_ready(self._dense)
        self.device = device_of(self._original) or torch.device("cpu")
        require_finite(self._dense, "model")

    def fitted(
        self, arguments: PruneArguments, data: Any, repairs: bool
    ) -> tuple[Origin, Dataset, TaskObjective]:
        """The source of proven copies, with their data and objective. `repairs` says if any is asked for."""
        dense, tensors = self._dense, _tensor_names(self._dense)
        del self._dense  # Its memory is not held while the method works.
        with kept_apart(dense, self._original):
            dataset, objective = fit_to_model(
                dense, arguments, data, self._own, repairs or bool(batch_norms(dense))
            )
        require_true_copy(dense, self._original, dataset.example())
        if _tensor_names(dense) != tensors:  # Its first call has drawn weights, as that of a lazy layer does.
            return Origin(partial(copied, dense)), dataset, objective
        return Origin(partial(_ready_copy, self._original, self._own is not None)), dataset, objective

    def restore_modes(self, done: Finished) -> list[str]:
        """Give each layer the mode that it came in, unless the model would then exceed its budget."""
        model, sizer, masked = done.pruned.model, done.method.task.sizer, bool(done.pruned.masks)
        allowed = max(sizer.size(model, masked), sizer.allowance(done.method.budget or 1))
        set_modes(model, self._modes)
        if sizer.size(model, masked) <= allowed:
            return []
        model.eval()
        return ["The model is returned in eval mode, since its `train()` fills the zeros of the mask."]

    def given_back(self, pruned: Pruned, example: Inputs) -> nn.Module:
        """The pruned model without anything that was added to work on it, and with a record for saving."""
        small = with_packed_attention(pruned.model)
        _swap_classes(small, _LocalBatchNorm, nn.SyncBatchNorm)
        release(small.requires_grad_(False) if self.is_frozen else small)
        if not [*self._original.children()]:
            small = small.get_submodule("0")  # A single layer was put into a Sequential, to have a name.
        close_gaps(small)
        settle_configs(small)
        leave_record(small, self._original, example, pruned.masks)
        small.to(self.device)
        return small


def _ready_copy(model: nn.Module, all_outputs: bool) -> nn.Module:
    _make_ready(dense := adopt(model, "model", all_outputs))
    return dense


def _make_ready(dense: nn.Module) -> list[str]:
    """Change an adopted model so that it can be pruned and trained here. Returns the notes for the user."""
    notes = describe_plain(make_plain(dense))
    _swap_classes(dense.requires_grad_() if is_frozen(dense) else dense, nn.SyncBatchNorm, _LocalBatchNorm)
    return notes


def _tensor_names(model: nn.Module) -> list[str]:
    """The names of the model's tensors, without those that a lazy layer has yet to make."""
    return [name for name, each in model.state_dict(keep_vars=True).items() if not nn.parameter.is_lazy(each)]


class _LocalBatchNorm(nn.SyncBatchNorm):
    """A SyncBatchNorm that waits for no other process, since those of a distributed run take no part."""

    forward = nn.BatchNorm1d.forward


def _swap_classes(model: nn.Module, old: type[nn.Module], new: type[nn.Module]) -> None:
    for layer in model.modules():
        if type(layer) is old:
            layer.__class__ = new
