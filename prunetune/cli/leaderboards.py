"""The leaderboard on the terminal: compact for a study's ending, or in full."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from rich.cells import cell_len
from rich.console import Console
from rich.table import Table

from search_spaces.domains import show
from search_spaces.sections.latency import SHARE, SHARE_ERROR
from search_spaces.sections.metrics import ACCURACY, Metric

if TYPE_CHECKING:
    from analysis import StudyData

_MOST_SPREADS = 3  # With more budgets than this, the means alone fill 80 columns.
KINDS = {"structured": "structured", "mask": "masked"}


def show_compact(console: Console, data: "StudyData") -> None:
    """Print the leaderboard with a row for each method, and a column for each budget."""
    metric, lines = data.metric, data.contests.to_dict("records")
    if not lines and not data.unpruned:
        return
    budgets = sorted({line["budget"] for line in lines}, reverse=True)
    with_spread = len(budgets) <= _MOST_SPREADS and (data.leaderboard["seeds"] > 1).any()
    score = partial(_test_score, metric=metric, with_spread=with_spread)
    title = f"Leaderboard: test {metric.title}{' %' * metric.percent}"
    title += " (mean ± SD of seeds)" if with_spread else ""
    console.print(title + "; * best on validation data" * bool(lines), style="bold")
    if metric != ACCURACY:
        console.print(metric.legend)
    if lines:
        _show_board(console, data, budgets, score)
    if data.unpruned:
        console.print("Unpruned: " + ", ".join(f"{line['method']} {score(line)}" for line in data.unpruned))


def _show_board(
    console: Console, data: "StudyData", budgets: list[float], score: Callable[[dict[str, Any]], str]
) -> None:
    """Print the scores, with each winner's own settings beside them or, where there is no room, below."""
    winners: dict[tuple[str, str], dict[float, dict[str, Any]]] = defaultdict(dict)
    for line in sorted(data.contests.to_dict("records"), key=lambda line: line["kind"] != "structured"):
        winners[line["kind"], line["method"]][line["budget"]] = line
    headings = [
        "kind",
        "method",
        f"{data.measure} ≤ {budgets[0]:g}",
        *(f"≤ {each:g}" for each in budgets[1:]),
    ]
    rows, settings = [], []
    for (kind, method), by_budget in winners.items():
        lines = [by_budget.get(budget) for budget in budgets]
        rows.append(
            [KINDS[kind], method, *(score(x) + " *" * (x["val_rank"] == 1) if x else "-" for x in lines)]
        )
        own = [data.own_settings.get(line["trial"], {}) if line else {} for line in lines]
        names = dict.fromkeys(name for values in own for name in values)
        settings.append(
            [f"{name} " + " | ".join(show(each.get(name, "-")) for each in own) for name in names]
        )
    widths = [max(map(cell_len, column)) + 2 for column in zip(headings, *rows, strict=True)]
    widest = max((cell_len(each) for texts in settings for each in texts), default=0)
    is_beside = 0 < widest <= console.width - sum(widths)
    board = Table(box=None, header_style="dim", pad_edge=False)
    for heading in headings + ["own settings"] * is_beside:
        board.add_column(heading, overflow="fold")
    for row, texts in zip(rows, settings, strict=True):
        board.add_row(*row, *["\n".join(texts)] * is_beside)
    console.print(board)
    for (_, method), texts in zip(winners, settings, strict=True):
        if texts and not is_beside:
            console.print(f"{method}: {'; '.join(texts)}")


def show_in_full(console: Console, data: "StudyData") -> None:
    """Print a line for each winner. A narrow terminal loses whole columns: a folded number cannot be read."""
    metric, lines = data.metric, data.leaderboard.to_dict("records")
    texts = {
        "budget": ["" if math.isnan(line["budget"]) else f"{line['budget']:g}" for line in lines],
        "method": [line["method"] for line in lines],
        "kind": [line["kind"] for line in lines],
    }
    numbers = {
        f"test {metric.heading}": [_test_score(line, metric) for line in lines],
        f"val {metric.heading}": [metric.number(line["val_score"]) for line in lines],
        "size": [f"{line['size']:.3f}" for line in lines],
        "params": [f"{line['params']:,.0f}" for line in lines],
        "epochs": ["" if math.isnan(line["epochs"]) else f"{line['epochs']:.4g}" for line in lines],
        "seeds": [str(line["seeds"]) for line in lines],
        "trial": [str(line["trial"]) for line in lines],
    }
    settings = ["\n".join(data.own_settings_of(line)) for line in lines]
    every = texts | numbers | {"own settings": settings, "additions": [data.added(x["trial"]) for x in lines]}
    columns = {heading: cells for heading, cells in every.items() if any(cells)}
    left_out = []
    for heading in ("additions", "seeds", "params", "epochs", "kind"):
        width = sum(2 + max(map(cell_len, "\n".join([name, *x]).splitlines())) for name, x in columns.items())
        if width - 2 > console.width and heading in columns:
            del columns[heading]
            left_out.append(heading)

    console.print("Leaderboard (mean ± standard deviation over seeds)", style="bold")
    if metric != ACCURACY:
        console.print(metric.legend)
    board = Table(box=None, header_style="dim", pad_edge=False)
    for heading in columns:
        board.add_column(heading, justify="right" if heading in numbers else "left", overflow="fold")
    groups = texts["budget" if data.has_budgets else "method"]
    for number, cells in enumerate(zip(*columns.values(), strict=True)):
        if number and groups[number] != groups[number - 1]:
            board.add_row()
        board.add_row(*cells)
    console.print(board)
    if left_out:
        console.print(f"No room here for: {', '.join(left_out)}. The report has them.", style="dim")
    console.print()


def _test_score(line: dict[str, Any], metric: Metric, with_spread: bool = True) -> str:
    spread = line["test_score_std"]
    shown = with_spread and not math.isnan(spread)
    return metric.number(line["test_score"]) + (f" ± {metric.number(spread)}" if shown else "")


def show_latencies(console: Console, data: "StudyData") -> None:
    """Print the planned and measured time of each recommended model, and of each winner in doubt."""
    if not data.timed_winners:
        return
    planned = "by the table" if data.measure == "latency" else f"of the {data.measure}"
    recommended = set(data.recommendations["trial"])
    console.print(f"Share of the dense model's time ({data.latency}):")
    for line in data.timed_winners:
        is_in_doubt = line["check"] not in ("met", "")
        if line["trial"] in recommended or is_in_doubt:
            check = f"; budget {line['budget']:g} {line['check']}" * bool(line["check"])
            console.print(
                f"  {line['method']}, trial {line['trial']}: {line['size']:.2f} {planned}, "
                f"{line[SHARE]:.2f} ± {line[SHARE_ERROR]:.2f} measured{check}",
                style="yellow" if is_in_doubt else None,
                soft_wrap=True,
            )
