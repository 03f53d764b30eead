"""Loading a file of `save_pruned` into the user's own model. A copy goes first, and shows that it fits."""

from pathlib import Path

from torch import nn

from search_spaces.errors import InputError, first_line
from trainables.checkpoint.own_code.check import Check, move_to_the_cpu
from trainables.checkpoint.own_code.outlines import with_a_root
from trainables.checkpoint.own_code.pruned_file import Header, read_file
from trainables.checkpoint.own_code.record import PREFIX, RECORD
from trainables.checkpoint.own_code.reshaping import Misfit, Reshaping, named
from trainables.checkpoint.own_code.study_hooks import PredictionsInTargetUnits, remove_study_hooks
from trainables.checkpoint.tensors import Tensors
from trainables.layers.copying import copied
from trainables.layers.modes import with_autograd
from trainables.models.adapting.adoption import unwrapped
from trainables.runtime.hardware import raise_if_out_of_memory
from trainables.runtime.seeds import seeded_everywhere
from trainables.runtime.user_code import blamed_on
from trainables.surgery.blocks.config import settle_configs

_REMEDY = "Pass a new instance of the class that was pruned, built with the same arguments."


@with_autograd()
def load(model: nn.Module, path: Path) -> tuple[nn.Module, bool]:
    """Reshape the model. Returns it, and whether its outputs were checked."""
    if isinstance(model, nn.parallel.DistributedDataParallel):
        raise InputError("model: DistributedDataParallel fixes the shapes. Load first, then wrap.")
    inner = unwrapped(model)
    with seeded_everywhere(0, "loading"):  # A new layer draws weights, from the caller's generator otherwise.
        _rehearse(inner, path)
        header, tensors = read_file(path)  # It is read again, since a call may change a tensor in place.
        root, _ = _reshaped(inner, header, tensors, borrow=False)
    if root is not inner:  # A single layer may have been replaced, by one other or by two factors.
        layer = root if len([*root.children()]) > 1 else root.get_submodule("0")
        model, inner = (model, inner) if layer is inner else (layer, layer)
    for name in [name for name in vars(inner) if name.startswith(PREFIX)]:
        delattr(inner, name)
    vars(inner).update(header.texts)
    if header.output_scale:
        inner.register_forward_hook(PredictionsInTargetUnits(*header.output_scale))
    model.eval()
    return model, header.check is not None


def _rehearse(model: nn.Module, path: Path) -> None:
    header, tensors = read_file(path)
    with blamed_on("model", "it cannot be copied. "):
        twin = copied(model)
    try:
        twin, reshaping = _reshaped(twin, header, tensors, borrow=True)
        move_to_the_cpu(twin)
    except Misfit as misfit:
        raise InputError(f"{path} does not fit this model: {misfit}. {_REMEDY}") from None
    except Exception as error:  # The layers' own code may raise anything, and the file may hold anything.
        raise_if_out_of_memory(error)
        raise InputError(
            f"{path} does not fit this model ({type(error).__name__}: {first_line(error)}). {_REMEDY}"
        ) from None
    if header.check and (problem := _problem_with_outputs(twin, header.check)):
        clues = "".join(f" Also, {clue}." for clue in (reshaping.doubts + reshaping.renamed[::-1])[:2])
        raise InputError(
            f"{path} does not fit this model: {problem}.{clues} {_REMEDY} Keep its `forward` and hooks."
        )
    if not header.check and reshaping.renamed:
        raise InputError(f"{path} does not fit this model: {reshaping.renamed[0]}. {_REMEDY}")


def _reshaped(
    model: nn.Module, header: Header, tensors: Tensors, borrow: bool
) -> tuple[nn.Module, Reshaping]:
    remove_study_hooks(model)
    reshaping = Reshaping(header, tensors, borrow, was_pruned=RECORD in vars(model))
    reshaping.apply(root := with_a_root(model))
    # A Hugging Face model has the number of its classes in its config too, where the loss may read it.
    config, classes = getattr(model, "config", None), vars(model).get("num_labels")
    if classes and hasattr(config, "id2label") and config.num_labels != classes:  # type: ignore[union-attr]
        config.num_labels = classes  # type: ignore[union-attr]
    settle_configs(model)
    return root, reshaping


def _problem_with_outputs(model: nn.Module, check: Check) -> str | None:
    try:
        if (gap := check.gap(model)) <= check.outputs.tolerance:
            return None
        how = "have other shapes" if gap == float("inf") else f"are off by {gap:.2g} of the largest"
        problem = f"with the saved weights its outputs {how}"
    except Exception as error:  # The model's own code may raise anything.
        raise_if_out_of_memory(error)
        problem = f"with the saved layers it gives no outputs ({type(error).__name__}: {first_line(error)})"
    layer = check.first_to_differ(model)
    return f"{problem}, and it first differs {f'at {named(layer)}' if layer else 'after its last layer'}"
