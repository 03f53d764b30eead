"""A study's model with the record that `prune` would have left."""

from pathlib import Path

from torch import nn

from trainables.checkpoint.layer_changes import joined
from trainables.checkpoint.model_file import load_for_the_user, stored_probes
from trainables.checkpoint.model_header import Header, read_header
from trainables.checkpoint.own_code.outlines import Outlines, outlines_of, with_a_root
from trainables.checkpoint.own_code.record import Record, maskable, zeros_in
from trainables.checkpoint.recorded_outputs import recipes_for
from trainables.storage.trial_files import PROBES


def load_with_a_record(path: Path, home: Path, is_masked: bool) -> nn.Module:
    """Load a stored model for the user, who may then save it or hold its masks."""
    header, dense = read_header(path), Outlines()
    model = load_for_the_user(path, home, lambda fresh: dense.update(_as_the_user_builds_it(fresh, header)))
    if proof := header["on_generated"]:
        recipes = [proof["inputs"]]
    else:
        recipes = recipes_for(stored_probes(home)) if (home / PROBES).is_file() else []
    # A study does not store its masks. But a weight that is all zeros had none, since each keeps an entry.
    masked = [
        joined(place, name)
        for place, layer in with_a_root(model).named_modules()
        for name, parameter in maskable(layer).items()
        if is_masked and ("weight" not in name or parameter.any())
    ]
    zeros = zeros_in(with_a_root(model), {}, set(masked))
    Record(dense=dense, recipes=recipes, zeros=zeros).leave_on(model)
    return model


def _as_the_user_builds_it(fresh: nn.Module, header: Header) -> Outlines:
    dense = outlines_of(with_a_root(fresh))
    for layer in dense.values():
        layer.shapes.clear()  # The study may have fitted its first and last layers to the data.
    if header["model"].get("stem") == "cifar" and "maxpool" in dense:
        dense["conv1"].settings.clear()
        dense["maxpool"].kind = nn.MaxPool2d.__name__
    return dense
