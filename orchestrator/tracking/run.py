"""One MLflow run. Every write asks what it still lacks, so it can be repeated without doubles."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run, RunTag

LONGEST_VALUE = 5000  # MLflow cuts a parameter at 6,000 characters, and a tag at 8,000.

Point = tuple[str, float, int]  # A metric's name, value and step.


class LoggedRun:
    """A run in MLflow, and what is known to be in it already."""

    def __init__(self, client: MlflowClient, run: Run) -> None:
        self.id: str = run.info.run_id
        self.status: str = run.info.status
        self.metrics: dict[str, float] = run.data.metrics
        self.tags: dict[str, str] = run.data.tags
        self._client, self._started, self._params = client, run.info.start_time, set(run.data.params)
        self.long_values: set[str] = set()  # Values that `write` has cut, until they are uploaded.

    def write(
        self,
        params: Mapping[str, Any] = {},
        points: Sequence[Point] = (),
        tags: Mapping[str, Any] = {},
        status: str | None = None,
    ) -> None:
        """Write what the run lacks. A value of None is not yet known, and a parameter cannot change."""
        new_params = {name: value for name, value in texts(params).items() if name not in self._params}
        new_tags = {name: value for name, value in texts(tags).items() if self.tags.get(name) != value}
        wholes = map(str, [*params.values(), *tags.values()])
        self.long_values |= {whole for whole in wholes if len(whole) > LONGEST_VALUE}
        if new_params or new_tags or points:
            # The time follows from the step, so that MLflow drops a request that reaches it twice.
            metrics = [Metric(name, value, self._started + step, step) for name, value, step in points]
            self._client.log_batch(
                self.id,
                metrics,
                [Param(*p) for p in new_params.items()],
                [RunTag(*t) for t in new_tags.items()],
            )
            self._params.update(new_params)
            self.tags |= new_tags
            self.metrics |= {name: value for name, value, _ in points}
        if status and status != self.status:
            (self._client.update_run if status == "RUNNING" else self._client.set_terminated)(self.id, status)
            self.status = status

    def upload_long_values(self) -> None:
        for whole in list(self.long_values):
            self._client.log_text(self.id, whole, _file_for(whole))
            self.long_values.discard(whole)

    def delete(self) -> None:
        if self.status == "RUNNING":
            self.write(status="KILLED")
        self._client.delete_run(self.id)


def all_pages(search: Callable[..., Any], *arguments: Any, **named: Any) -> list[Any]:
    """Everything that one of the client's searches finds."""
    found, token = [], None
    while True:
        found += (page := search(*arguments, **named, page_token=token))
        if not (token := page.token):
            return found


def texts(values: Mapping[str, Any]) -> dict[str, str]:
    """The values that are not None, as text that MLflow takes."""
    return {name: _text(value) for name, value in values.items() if value is not None}


def _text(value: Any) -> str:
    text = str(value).lower() if isinstance(value, bool) else str(value)
    if len(text) > LONGEST_VALUE:
        text = f"{text[:1000]} ... The whole value is the artifact {_file_for(text)}"
    return text.replace("\0", "\\0")  # PostgreSQL refuses it.


def _file_for(text: str) -> str:
    return f"long-values/{hashlib.sha256(text.encode(errors='replace')).hexdigest()[:12]}.txt"
