"""What `prunetune.prune` has done to a model. The model carries it as text, so that copies do too."""

import json
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import nn

from search_spaces.errors import InputError
from trainables.checkpoint.own_code.record import PREFIX
from trainables.layers.counting import count_macs, count_params
from trainables.layers.finding import masked_layers
from trainables.layers.kinds.registry import has_weights, unit_rows
from trainables.methods.base import AnyMethod, Pruned
from trainables.recovery.judging import Answer
from trainables.runtime.batches import tensors_in

_ATTRIBUTE = f"{PREFIX}summary"

Change = tuple[int, int]


@dataclass(frozen=True)
class Summary:
    """What `prune` has done to a model, as `summarize` returns it. `print` shows all of it as a table.

    A pair holds a figure before pruning, and after it.
    """

    method: str
    settings: dict[str, Any]
    """The method's settings, with the values that it has solved for."""
    params: tuple[int, int]
    """The parameters. Under a mask, only those that are not zero count, here and in the next two."""
    macs: tuple[int, int]
    """The multiply-accumulates for one input."""
    weights: dict[str, tuple[int, int]]
    """Each layer's parameters. A layer that EDMD has replaced ends with 0."""
    widths: dict[str, tuple[int, int]]
    """Each linear or convolutional layer's units."""
    ranks: dict[str, int]
    """The rank of each layer that is now two factors. `weights` counts both under the layer's name."""
    blocks: list[int]
    """The blocks that were dropped. Here, and in the layers' names above, blocks have their dense numbers."""
    samples: int
    """The number of samples behind the next three. They are held out if there was a repair to judge."""
    output_error: float
    """How far the outputs moved: the change's norm over the output's, for the one that moved most."""
    agreement: float | None
    """For a classifier, the share of the samples whose class has stayed the same."""
    score: dict[str, tuple[float, float]]
    """The task's metric, by its name. It is empty without labels."""
    repairs: dict[str, bool]
    """For each repair that was judged, whether it was kept."""
    notes: list[str]
    """What stayed whole and why, and all else that `prune` has warned of."""

    @property
    def headline(self) -> str:
        """The sizes and the outputs' change, in one line."""
        sizes = f"{_share(self.params)} of the parameters and {_share(self.macs)} of the MACs are left"
        same = "" if self.agreement is None else f", and {self.agreement:.1%} keep their class"
        moved = f"On {self.samples} samples the outputs moved by {self.output_error:.1%}{same}"
        return f"{self.method}: {sizes}. {moved}."

    def __str__(self) -> str:
        lines = [self.headline, ", ".join(f"{name}={value!r}" for name, value in self.settings.items())]
        lines += [f"{name}: {before:.4g} -> {after:.4g}" for name, (before, after) in self.score.items()]
        lines += [f"Dropped blocks: {', '.join(map(str, self.blocks))}"] * bool(self.blocks)
        lines += [f"{'Kept' if kept else 'Left out'}: {name}" for name, kept in self.repairs.items()]
        return "\n".join([*filter(None, lines), "", *self._table(), *[""] * bool(self.notes), *self.notes])

    def _table(self) -> Iterator[str]:
        rows = [("Layer", "Units", "Rank" * bool(self.ranks), "Parameters", "Left")]
        rows += [
            (
                name,
                _arrow(self.widths[name]) if name in self.widths else "",
                str(self.ranks.get(name, "")),
                _arrow(pair),
                _share(pair),
            )
            for name, pair in self.weights.items()
        ]
        rows += [(name, "", "", _arrow(pair), _share(pair)) for name, pair in self._totals]
        first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
        return (
            "  ".join([name.ljust(first), *filter(None, map(str.rjust, cells, others))])
            for name, *cells in rows
        )

    @property
    def _totals(self) -> list[tuple[str, Change]]:
        return [("All parameters", self.params), ("MACs", self.macs)]


def summarize(model: nn.Module) -> Summary:
    """The `Summary` of what `prune` did to make this model. Later training does not change it."""
    if not isinstance(text := getattr(model, _ATTRIBUTE, None), str):
        raise InputError("model: it has no summary. Pass a model that prunetune.prune has returned.")
    stored = json.loads(text)
    for name in ("weights", "widths", "score"):
        stored[name] = {key: tuple(pair) for key, pair in stored[name].items()}
    return Summary(**stored | {name: tuple(stored[name]) for name in ("params", "macs")})


def attach(summary: Summary, model: nn.Module) -> None:
    """Leave the summary on the model as a plain string, which needs no prunetune to be unpickled."""
    setattr(model, _ATTRIBUTE, json.dumps(asdict(summary), default=repr))


def summary_of(label: str, method: AnyMethod, pruned: Pruned, notes: list[str]) -> Summary:
    task, masked = method.task, bool(pruned.masks)
    weights, widths = _layer_sizes(pruned.model, masked, pruned.splits)
    dense_weights, dense_widths = _layer_sizes(task.initial_view(method.seed), masked=False)
    settings = method.settings.in_effect(dict(method.settings) | pruned.solved)
    return Summary(
        method=label,
        settings={name: value for name, value in settings.items() if value is not None},
        params=(task.dense_params, count_params(pruned.model, masked)),
        macs=(task.dense_macs, count_macs(pruned.model, task.data.example(), masked)),
        weights=_paired(dense_weights, weights),
        widths=_paired(dense_widths, widths),
        ranks={name: split.rank for name, split in pruned.splits.items()},
        blocks=[*pruned.blocks],
        repairs=pruned.repairs,
        notes=notes,
        **_movement(pruned.model, method),
    )


def _layer_sizes(
    model: nn.Module, masked: bool, factorised: Collection[str] = ()
) -> tuple[dict[str, int], dict[str, int]]:
    weights, widths = Counter[str](), dict[str, int]()
    for path, layer in masked_layers(model).items():
        name = above if (above := path.rpartition(".")[0]) in factorised else path
        weights[name] += count_params(layer, masked)
        widths |= {name: len(unit_rows(layer))} if has_weights(layer) else {}
    return dict(weights), widths


def _paired(before: dict[str, int], after: dict[str, int]) -> dict[str, Change]:
    return {name: (before.get(name, 0), after.get(name, 0)) for name in before | after}


def _movement(model: nn.Module, method: AnyMethod) -> dict[str, Any]:
    judge, objective = method.judge, method.task.objective
    before, after = judge.wanted or [], judge.answers(model)
    scores = judge.mark_of(before).score, judge.mark_of(after).score
    classes = [[objective.class_scores(outputs) for (outputs, _), _ in each] for each in (before, after)]
    same = [old.argmax(1) == new.argmax(1) for old, new in zip(*classes, strict=True) if old is not None]
    return {
        "samples": len(judge.samples),
        "output_error": _largest_error(before, after),
        "agreement": float(torch.cat(same).float().mean()) if same else None,
        "score": {} if None in scores else {objective.metric.title: scores},
    }


def _largest_error(before: list[Answer], after: list[Answer]) -> float:
    squares = torch.zeros(max(len(tensors_in(outputs)) for outputs, _ in before), 2, dtype=torch.float64)
    for (wanted, _), (found, _) in zip(before, after, strict=True):
        for sums, old, new in zip(squares, tensors_in(wanted), tensors_in(found), strict=False):
            if old.is_floating_point() and old.shape == new.shape:
                sums += torch.stack([(new - old).norm(), old.norm()]).cpu().double().square()
    return float((squares[:, 0] / squares[:, 1]).nan_to_num(0).max().sqrt())


def _arrow(pair: Change) -> str:
    return f"{pair[0]:,} -> {pair[1]:,}"


def _share(pair: Change) -> str:
    return f"{pair[1] / pair[0]:.1%}" if pair[0] else "new"
