"""Proving that groups can be cut: removing units must give the same outputs as silencing them.

Following the units alone can be wrong, and says nothing of widths that `forward` spells out.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from trainables.layers.copying import copied
from trainables.layers.finding import affine
from trainables.layers.kinds.registry import KINDS, weighted_kind
from trainables.layers.modes import in_eval_mode
from trainables.layers.number_types import widened
from trainables.runtime.batches import Inputs
from trainables.runtime.nested import leaves, map_leaves
from trainables.runtime.seeds import seeded_generator
from trainables.runtime.torch_internals import OperatorWatcher
from trainables.surgery.cutting import cut_for_now
from trainables.surgery.discovery.unit_rules import STATISTICS
from trainables.surgery.discovery.ways import Way, all_agree
from trainables.surgery.groups import Group, Slice

T = TypeVar("T")

_MIXING_AXES = {kind.mixes_units_in: kind.unit_axis for kind in KINDS.values() if kind.mixes_units_in}
Count = Callable[
    [Group, int], int
]  # How many units go, from the group and the number of as wide ones before.


def _about_half(group: Group, equally_wide: int) -> int:
    """An odd count, which suits no split into halves or heads, and which leaves equal groups unequal."""
    odd = ((group.width // 2 | 1) + 2 * equally_wide) % max(2, group.width - group.width % 2)
    return min(odd, group.width - group.step)


def _nearly_all(group: Group, _: int) -> int:
    return group.width - group.step


_COUNTS = _about_half, _nearly_all


@torch.no_grad()
def safe_groups(
    model: nn.Module,
    groups: list[Group],
    example: Inputs,
    ways: list[Way],
    with_attributes: Callable[[Group], Group | None],
) -> list[Group]:
    """The groups that pass the proof, at a few passes each. `model` is a `telling_copy`, and is changed."""
    # Whether a cut model runs at all is quick to try, and is where most groups fail.
    runs = partial(_runs, model, example, ways)
    running = by_halves(groups, runs)

    def failed() -> list[Group]:
        passed = {group.producers for group in running}
        return [group for group in groups if group.producers not in passed]

    running = running + by_halves([*filter(None, map(with_attributes, failed()))], runs, running)
    for group in failed():
        if group.width > 3:  # A `squeeze()` takes away the axis of a single unit, but spares that of two.
            running += by_halves([replace(group, step=2)], runs, running)
    place = {group.producers: number for number, group in enumerate(groups)}
    running.sort(key=lambda group: place[group.producers])

    model.double()
    if not runs(running):
        model.float()
    return by_halves(
        running,
        lambda some: all(_equals_silencing(model, example, way, some, n) for way in ways for n in _COUNTS),
    )


@torch.no_grad()
def telling_copy(model: nn.Module) -> nn.Module:
    """A copy whose all-zero parameters are random. A branch that starts at zero would hide any fault."""
    model = in_eval_mode(widened(copied(model)))
    for parameter in model.parameters():
        if parameter.numel() and parameter.abs().max() < 1e-4:
            parameter.uniform_(-0.5, 0.5)
    return model


def by_halves(groups: list[T], passes: Callable[[list[T]], bool], accepted: Sequence[T] = ()) -> list[T]:
    """Those that pass together with the `accepted` ones. All are tried at once, and then by halves."""
    if not groups or passes([*accepted, *groups]):
        return groups
    if len(groups) == 1:
        return []
    half = len(groups) // 2
    first = by_halves(groups[:half], passes, accepted)
    return first + by_halves(groups[half:], passes, [*accepted, *first])


def _removed(groups: list[Group], count: Count) -> Tensor:
    """A fixed random choice of `count` units from each group, as rows of (group, unit)."""
    rows = [torch.zeros(0, 2, dtype=torch.int64)]
    for number, group in enumerate(groups):
        equally_wide = sum(each.width == group.width for each in groups[:number])
        units = torch.randperm(group.width, generator=seeded_generator(number))[: count(group, equally_wide)]
        rows.append(torch.stack([torch.full_like(units, number), units], dim=1))
    return torch.cat(rows)


def _runs(model: nn.Module, example: Inputs, ways: list[Way], groups: list[Group]) -> bool:
    try:
        with cut_for_now(model, groups, _removed(groups, _nearly_all)):
            for way in ways:
                with way.ready(model, example) as run:
                    run()
    except Exception:  # The model's own code may raise anything at the new widths.
        return False
    return True


def _equals_silencing(model: nn.Module, example: Inputs, way: Way, groups: list[Group], count: Count) -> bool:
    removed, statistics = _removed(groups, count), _SharedStatistics()
    try:
        with (
            cut_for_now(model, groups, removed),
            way.ready(model, example) as run,
            _UnmixedChannels(),
            statistics,
        ):
            found = run()
        statistics.start_replay()
        with (
            way.ready(model, example) as run,
            _silenced(model, groups, removed),
            _UnmixedChannels(),
            statistics,
        ):
            expected = run()
    except Exception:
        return False
    if way.is_repeatable:
        return all_agree(found, expected)
    return [each.shape for each in found] == [each.shape for each in expected]


@contextmanager
def _silenced(model: nn.Module, groups: list[Group], removed: Tensor) -> Iterator[None]:
    """Zero the units in their readers' weights, and in their inputs too, which an adapter also reads."""

    def zeroed(positions: Tensor, layer: nn.Module, args: Any, kwargs: Any) -> Any:
        first = next(iter([*args, *kwargs.values()]))
        silent = first.index_fill(weighted_kind(layer).unit_axis, positions.to(first.device), 0)
        return (
            tuple(silent if each is first else each for each in args),
            {name: silent if each is first else each for name, each in kwargs.items()},
        )

    readers = [
        (model.get_submodule(piece.layer), piece, removed[removed[:, 0] == number, 1])
        for number, group in enumerate(groups)
        for piece in group.readers
    ]
    with ExitStack() as hooks, _SilentWeights(readers):
        for layer, piece, units in readers:
            hook = partial(zeroed, piece.positions[units].flatten())
            hooks.enter_context(layer.register_forward_pre_hook(hook, with_kwargs=True))
        yield


class _SilentWeights(TorchFunctionMode):
    """Hands each function a reader's weight with zeros for the removed units, so no model is copied."""

    def __init__(self, readers: list[tuple[nn.Module, Slice, Tensor]]) -> None:
        super().__init__()
        self._readers: dict[int, list[tuple[nn.Module, Slice, Tensor]]] = {}  # By the id of their weight.
        for layer, piece, units in readers:
            self._readers.setdefault(id(layer.weight), []).append((layer, piece, units))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if any(id(each) in self._readers for each in leaves([args, kwargs])):
            args, kwargs = map_leaves(self._silenced, [args, kwargs])
        return func(*args, **(kwargs or {}))

    def _silenced(self, value: Any) -> Any:
        for layer, piece, units in self._readers.get(id(value), ()):
            rows = weighted_kind(layer).swap_layout(layer, value)
            rows = rows.index_fill(1, piece.columns(rows)[units].flatten().to(rows.device), 0)
            value = weighted_kind(layer).swap_layout(layer, rows)
        return value


class _SharedStatistics(OperatorWatcher):
    """Gives the silenced model the cut one's statistics over units, as of a norm that is written by hand.

    Such a statistic is known by its shape, which stays the same although its input has lost units.
    """

    def __init__(self) -> None:
        super().__init__()
        self._recorded: list[tuple[torch.Size, Any]] = []
        self._replayed: Iterator[tuple[torch.Size, Any]] | None = None

    def start_replay(self) -> None:
        self._replayed = iter(self._recorded)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func.overloadpacket.__name__ not in STATISTICS or torch.Tag.pointwise in func.tags:
            return result
        if self._replayed is None:
            self._recorded.append((args[0].shape, map_leaves(torch.clone, result)))
            return result
        shape, recorded = next(self._replayed)
        for own, other in zip(leaves(result), leaves(recorded), strict=True):
            if shape != args[0].shape and own.shape == other.shape and own.is_floating_point():
                own.copy_(other)
        return result


class _UnmixedChannels(TorchFunctionMode):
    """Replaces norms in which a silenced unit would move the others by tanh, which bounds units alike."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))  # The norm still runs, to check the shapes.
        if func not in _MIXING_AXES:
            return result
        named = dict(zip(("input", "shape", "weight", "bias"), args, strict=False)) | (kwargs or {})
        bias = None if func is functional.rms_norm else named.get("bias")
        return affine(named["input"].tanh(), named.get("weight"), bias, _MIXING_AXES[func])
