"""Which span to replace, and by how large a block. The architecture alone decides that."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from search_spaces.domains import Choice, Domain, Range, Space, Value, clip, fixed
from search_spaces.methods.published import MAX_DICTIONARY_SIZE, PAPERS_RANK, EdmdSettings
from trainables.methods.base import require_fit
from trainables.methods.edmd.block import Shape
from trainables.methods.edmd.repeated_spans import RepeatedSpan, span_choices
from trainables.methods.edmd.spans import Span, Spans, name_of
from trainables.methods.edmd.tensor_train import most_bytes
from trainables.outcome import Infeasible
from trainables.task import Task

MAX_TENSOR_TRAIN_BYTES = 4 << 30


@dataclass(frozen=True)
class Layout:
    """For each span, the shape of the block that replaces it."""

    shapes: dict[Span, Shape]

    def __str__(self) -> str:
        return name_of(tuple(self.shapes))

    @property
    def functions(self) -> int:
        """The size L of the largest block's dictionary."""
        return max(shape.functions for shape in self.shapes.values())

    @property
    def replaced_size(self) -> int:
        return sum(span.size for span in self.shapes)

    def block_size(self, task: Task) -> int:
        of_layers = task.sizer.cost.of_layers
        return sum(of_layers(shape.params, shape.macs * span.tokens) for span, shape in self.shapes.items())

    def size(self, task: Task) -> int:
        """The size of the whole model, once the blocks have replaced their spans."""
        return task.sizer.dense - self.replaced_size + self.block_size(task)

    def left_to_factors(self, task: Task, share: float) -> int:
        """What factors save of the layers outside the spans. Those shrink to the same share, if they can."""
        inside = {name for span in self.shapes for name in span.layers}
        most = sum(saved for name, saved in task.sizer.most_saved_by_factors.items() if name not in inside)
        return min(most, round((1 - share) * (task.sizer.dense - self.replaced_size)))

    def grown(self, task: Task, allowed: int) -> "Layout":
        """The same layout, with as many centres in each block as the `allowed` size has room for."""

        def with_centres(count: int) -> Layout:
            return Layout({span: replace(shape, centres=count) for span, shape in self.shapes.items()})

        most = min(
            min(MAX_DICTIONARY_SIZE - 1 - span.inputs, len(task.data.train) * span.snapshots)
            for span in self.shapes
        )
        return with_centres(
            bisect_right(range(1, most + 1), allowed, key=lambda n: with_centres(n).size(task))
        )


def choose_layout(settings: EdmdSettings, task: Task, budget: float | None) -> Layout:
    """The narrowest span, or the fewest repeated ones, on which these settings fit."""
    reasons: dict[str, str] = {}  # For repeated spans, only the last and largest try is reported.
    for spans in _tried(task, settings.span, budget):
        try:
            layout = Layout({span: _shape_for(span, settings, task) for span in spans})
            saved = layout.left_to_factors(task, budget or 1) if settings.factorize else 0
            if budget is not None:
                require_fit(
                    layout.size(task) - saved, task, budget, f"span {layout} with L = {layout.functions}"
                )
        except Infeasible as reason:
            reasons["blocks" if isinstance(spans[0], RepeatedSpan) else name_of(spans)] = str(reason)
        else:
            solve = settings.dictionary == "rbf" and settings.dictionary_size is None
            return layout.grown(task, task.sizer.allowance(budget or 1) + saved) if solve else layout
    raise Infeasible(" ".join(reasons.values()))


def highest_rank(settings: EdmdSettings, task: Task, budget: float | None) -> int | None:
    """The highest rank with which the other settings fit the budget, or None if there is none."""

    def fails(rank: int) -> bool:
        try:
            choose_layout(settings.model_copy(update={"rank": rank}), task, budget)
        except Infeasible:
            return True
        return False

    most = max(span.outputs for spans in _tried(task, settings.span, budget) for span in spans)
    return bisect_left(range(1, most + 1), True, key=fails) or None


def span_for(space: Space, task: Task, budget: float | None) -> str:
    """The span that a linear block of the paper's rank needs for this budget, or else the widest."""
    (written,) = space["span"].grid()
    try:
        return str(
            choose_layout(EdmdSettings.model_validate({"span": written, "rank": PAPERS_RANK}), task, budget)
        )
    except Infeasible:
        return name_of(_tried(task, written, budget)[-1])


def _tried(task: Task, written: Any, budget: float | None) -> list[Spans]:
    """The sets of spans to try. Without a budget to say how many repeated spans must go, all do."""
    choices = span_choices(task, written)
    return choices[-1:] if budget is None and isinstance(choices[0][0], RepeatedSpan) else choices


def _shape_for(span: Span, settings: EdmdSettings, task: Task) -> Shape:
    shape = Shape(span.inputs, span.outputs, rank=settings.rank)
    if settings.dictionary == "monomial":
        shape = replace(shape, degree=settings.degree)
    elif settings.dictionary == "tensor_train":
        _require_memory(span, settings, task)
        # Ranks of 1 give the smallest size. The trial checks the budget again once the ranks are known.
        shape = replace(shape, degree=settings.degree, tt_ranks=(1,) * span.inputs)
    elif settings.dictionary_size is not None:
        if settings.dictionary_size < shape.functions:
            raise Infeasible(f"span {span} has {span.inputs} inputs, so L is at least {shape.functions}.")
        shape = replace(shape, centres=settings.dictionary_size - shape.functions)
    if shape.functions > MAX_DICTIONARY_SIZE:
        raise Infeasible(
            f"span {span} needs {shape.functions:,} functions; the limit is {MAX_DICTIONARY_SIZE:,}."
        )
    return shape


def _require_memory(span: Span, settings: EdmdSettings, task: Task) -> None:
    snapshots = min(settings.snapshots, len(task.data.train) * span.snapshots)
    needed = most_bytes(span.inputs, settings.degree, settings.max_tt_rank, snapshots)
    if needed > MAX_TENSOR_TRAIN_BYTES:
        raise Infeasible(
            f"a tensor train on span {span} may need {needed / 2**30:.1f} GiB; the limit is "
            f"{MAX_TENSOR_TRAIN_BYTES >> 30}. Lower max_tt_rank, snapshots or degree."
        )


def narrow_space(space: Space, task: Task, budget: float | None) -> Space:
    choices = [spans for written in space["span"].grid() for spans in _tried(task, written, budget)]
    spans = [span for each in choices for span in each]
    space = space | {"rank": clip(space["rank"], high=max(span.outputs for span in spans))}
    if budget is None and space["dictionary_size"] == fixed(None):
        # The range runs from a linear map up to a block as large as the layers that it replaces.
        bare = Layout({span: Shape(span.inputs, span.outputs) for span in choices[0]})
        least, most = bare.functions, bare.grown(task, task.sizer.allowance(1)).functions
        space["dictionary_size"] = Range(least, max(most, least + 16), log=True, whole=True)
    space["dictionary_size"] = clip(space["dictionary_size"], low=min(span.inputs for span in spans) + 1)
    if budget is None:
        return space

    # A value can fit if it does beside the smallest values of the other settings.
    smallest: dict[str, Value] = {
        name: _smallest(space[name]) for name in ("rank", "degree", "snapshots", "max_tt_rank")
    } | {"factorize": space["factorize"] == fixed(True)}

    def obstacle(changes: dict[str, int]) -> Infeasible | None:
        found = None
        for dictionary, span in product(space["dictionary"].grid(), space["span"].grid()):
            values = smallest | {"dictionary": dictionary, "span": span, **changes}
            try:
                choose_layout(EdmdSettings.model_validate(values), task, budget)
            except Infeasible as reason:
                found = reason
            else:
                return None
        return found

    # The layers between repeated spans stay whatever the settings, so the plan can tell of a budget below.
    if isinstance(spans[0], RepeatedSpan) and (reason := obstacle({})):
        raise reason
    for name in ("rank", "degree", "dictionary_size"):
        if isinstance(domain := space[name], Range):
            downward = reversed(range(int(domain.low), int(domain.high) + 1))
            fitting = (value for value in downward if not obstacle({name: value}))
            space[name] = clip(domain, high=next(fitting, domain.low))
    return space


def _smallest(domain: Domain) -> Value:
    if isinstance(domain, Choice):
        return min((value for value in domain.values if isinstance(value, int)), default=None)
    return int(domain.low)
