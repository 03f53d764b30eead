"""The description of a study's parent run, in Markdown: what a sweep has found, and which models to take."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

from orchestrator.ledger.rows import Row
from orchestrator.tracking.internals import charts_page, model_page
from orchestrator.tracking.messages import SweptGrid
from orchestrator.tracking.run import LONGEST_VALUE
from orchestrator.tracking.sweeps import view_of
from search_spaces.domains import show_each
from search_spaces.methods.registry import own_settings

DESCRIPTION_TAG = "mlflow.note.content"

_MOST_MODELS = 12
_CUT_SHORT = "There is no room for more here. `report.html`, among the artifacts, has it all."


@dataclass(frozen=True)
class Recommended:
    """A recommended trial, and its logged model."""

    row: Row
    model_id: str
    name: str


def describe(
    experiment: str, uri: str | None, models: Sequence[Recommended], swept: Sequence[SweptGrid], study_id: str
) -> str:
    """`models` starts with the first recommendation. `uri` is None for the folder's own database."""
    ending = [_models(experiment, uri, models)] if models else []
    findings = [
        f"**{_as_text(grid.label)}.** {_as_text(grid.finding)} "
        f"[Charts]({charts_page(experiment, view_of(grid, study_id))})"
        for grid in swept
    ]
    room = LONGEST_VALUE - len(_CUT_SHORT) - sum(len(each) + 2 for each in ending)
    fitting = sum(end <= room for end in accumulate(len(each) + 2 for each in findings))
    return "\n\n".join([*findings[:fitting], *[_CUT_SHORT] * (fitting < len(findings)), *ending])


def _models(experiment: str, uri: str | None, models: Sequence[Recommended]) -> str:
    lines = ["**Recommended models**", ""]
    for each in models[:_MOST_MODELS]:
        row = each.row
        about = [
            "masked" if row.spec.kind == "mask" else "structured",
            f"trial {row.trial}",
            *show_each(own_settings(row.spec.method, row.settings)),
            f"test {row.metric.title} {row.metric.show(row.outcome.figures['test_score'])}",
        ]
        link = f"[{_as_text(each.name)}]({model_page(experiment, each.model_id)})"
        lines.append(f"- {link}: {_as_text(', '.join(about))}")
    place = f"{uri!r})" if uri else '"sqlite:///mlflow.db")  # In the study\'s folder.'
    code = [
        "import mlflow",
        f"mlflow.set_tracking_uri({place}",
        f'model = mlflow.pyfunc.load_model("models:/{models[0].model_id}")',
        "outputs = model.predict(inputs)  # As your data holds them.",
    ]
    return "\n".join(
        [*lines, "", "To load the first, with prunetune installed:", "", "```python", *code, "```"]
    )


def _as_text(text: str) -> str:
    """The text with each sign that Markdown or HTML would act on written as a character reference."""
    return re.sub(r"[\\`*\[\]<>&~|!#]|(?<!\w)_|_(?!\w)|:(?=/)|\n", lambda sign: f"&#{ord(sign[0])};", text)
