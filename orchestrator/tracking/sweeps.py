"""A sweep's grids in MLflow: one run stands for each point, and a saved view plots each grid."""

import math
import zlib

from orchestrator.ledger.rows import Row
from orchestrator.tracking.internals import Axis, charts_view
from orchestrator.tracking.messages import SweptGrid
from search_spaces.domains import is_number
from search_spaces.sections.metrics import Metric


def view_of(grid: SweptGrid, study_id: str) -> str:
    """The key of the grid's saved view. It stays the same when the sweep is extended."""
    return f"grid-{zlib.crc32(f'{study_id} {grid.title}'.encode()):08x}"


def point_metrics(grid: SweptGrid, row: Row) -> dict[str, float]:
    """A point's means over the seeds, and the logarithms of its values, since MLflow's axes are linear."""
    means = grid.points[row.trial].means
    found = {f"mean_{name.replace('score', row.metric.name)}": value for name, value in means.items()}
    for name, is_log in grid.settings.items():
        if is_log and is_number(value := row.spec.values[name]):
            found[f"log10_{name}"] = math.log10(value)
    return found


def point_tags(grid: SweptGrid, row: Row, study_id: str) -> dict[str, bool]:
    point = grid.points[row.trial]
    return {"best": point.is_best, "as_good": point.is_as_good, _member_tag(grid, study_id): True}


def saved_view(grid: SweptGrid, study_id: str, metric: Metric) -> tuple[str, str]:
    """The experiment's tag with the grid's charts."""
    axes: list[Axis] = [
        (f"log10_{name}", "METRIC") if is_log else (name, "PARAM") for name, is_log in grid.settings.items()
    ]
    scores = [f"mean_{part}_{metric.name}" for part in ("pruned", "val")]
    query = f"tags.`{_member_tag(grid, study_id)}` = 'true'"
    return charts_view(view_of(grid, study_id), grid.title, query, axes, scores)


def _member_tag(grid: SweptGrid, study_id: str) -> str:
    return f"mlflow.prunetune.{view_of(grid, study_id)}"  # The UI hides tags that start so.
