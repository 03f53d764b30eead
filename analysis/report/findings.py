"""What a sweep has found, in words that are the same in the report, the terminal and MLflow."""

import math

from search_spaces.domains import Value, is_number, show, show_each
from search_spaces.errors import counted

from .. import wording
from ..statistics.sensitivity import Point, SweptGrid
from ..study_data import StudyData


def conditions(grid: SweptGrid) -> str:
    """What sets the grid apart from its method's others, as in "budget 0.5, refit". It may be empty."""
    return ", ".join(filter(None, [f"budget {grid.budget:g}" if grid.budget else "", "refit" * grid.refit]))


def title_of(grid: SweptGrid) -> str:
    return f"{grid.label}: {' against '.join(grid.settings)}, {conditions(grid)}".rstrip(", ")


def finding(grid: SweptGrid) -> str:
    """One sentence: the best value and those that are as good, or that the setting makes no difference."""
    where = [f"at budget {grid.budget:g}"] if grid.budget else []
    where += ["with the refit"] * grid.refit
    said = _clause(grid)
    if grid.best and (lacking := sum(len(each.trials) > 0 for each in grid.points) - len(grid.ranked)):
        said = f"{lacking} of the {len(grid.points)} {_things(grid)} failed on some seed; of the rest, {said}"
    return wording.capitalised(f"{' '.join(where) or 'over all sizes'}, {said}.")


def without_a_grid(study: StudyData, label: str) -> str:
    """Why a method of a sweep has no grid to show."""
    trials = study.trials[study.trials["method"] == label]
    if trials.empty:
        return "No trial has ended yet."
    first = trials.iloc[0]
    return f"{first['status'].replace('_', ' ').capitalize()}: {first['message']}"


def _clause(grid: SweptGrid) -> str:
    names, metric = " and ".join(grid.settings), grid.study.metric
    if not (best := grid.best):
        first = next(point.trials for point in grid.points if len(point.trials))
        reason = next((each for each in first["message"][first["status"] != "complete"]), "")
        return f"no value of {names} gave a result on every seed" + f" ({reason.rstrip('.')})" * bool(reason)
    size = f", at {wording.share(best.mean('size'))} of the size" * (grid.budget is None)
    said = f"the best is {_named(grid, best)} ({metric.show(best.mean('val_score'))}{size})"
    if len(grid.ranked) == 1:
        return said
    if math.isnan(grid.margin):
        return f"{said}, but one seed cannot tell that from chance"
    margin = _amount(grid.margin, grid)
    if len(grid.as_good) == len(grid.ranked):
        verb, widest = "make" + "s" * (len(grid.settings) == 1), _amount(grid.gap(grid.ranked[-1]), grid)
        return (
            f"{names} {verb} no clear difference{_down_to(grid)}: the widest gap is {widest}, and chance "
            f"explains up to {metric.number(grid.margin)}"
        )
    if len(grid.as_good) == 1:
        behind = _amount(grid.gap(grid.ranked[1]), grid)
        return f"{said}, and the next is {behind} behind, where chance explains {metric.number(grid.margin)}"
    return f"{said}; as good, within {margin}: {_as_good(grid)}{_down_to(grid, ',')}"


def _as_good(grid: SweptGrid) -> str:
    """A stretch of each setting around the best, and any further points."""
    box = grid.as_good_box()
    covered = math.prod(map(len, box))
    others = sorted(grid.as_good[1:], key=lambda point: point.place)
    if len(grid.settings) == 1 and (covered < len(grid.as_good) or covered == 2):
        return f"{next(iter(grid.settings))} {_listed([point.values[0] for point in others])}"
    if len(others) == 1:
        return _named(grid, others[0])
    if covered == 1:
        return f"{len(others)} other pairs"
    stretches = [
        _stretch(name, setting.values[side.start : side.stop], len(side) == len(setting.values))
        for (name, setting), side in zip(grid.settings.items(), box, strict=True)
    ]
    further = len(grid.as_good) - covered
    return " with ".join(stretches) + f", and {counted(further, 'further pair')}" * bool(further)


def _stretch(name: str, values: tuple[Value, ...], is_all: bool) -> str:
    if is_all:
        return f"any {name}"
    if len(values) > 1 and all(map(is_number, values)):
        return f"{name} {show(values[0])} to {show(values[-1])}"
    return f"{name} {_listed([*values], 'or')}"


def _listed(values: list[Value], word: str = "and") -> str:
    *most, last = map(show, values)
    return f"{', '.join(most)} {word} {last}" if most else last


def _named(grid: SweptGrid, point: Point) -> str:
    return " with ".join(show_each(dict(zip(grid.settings, point.values, strict=True))))


def _things(grid: SweptGrid) -> str:
    return "values" if len(grid.settings) == 1 else "pairs"


def _down_to(grid: SweptGrid, lead: str = "") -> str:
    smallest = min(point.mean("size") for point in grid.as_good)
    return f"{lead} down to {wording.share(smallest)} of the size" * (grid.budget is None)


def _amount(gap: float, grid: SweptGrid) -> str:
    metric = grid.study.metric
    return metric.number(gap) + " points" * metric.percent
