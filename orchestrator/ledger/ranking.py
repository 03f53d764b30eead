"""Which trials won. Only validation data has a say."""

from collections.abc import Iterable, Sequence

from orchestrator.ledger.rows import Row, searches_by_cell


def best(rows: Iterable[Row]) -> Row:
    """The row with the best validation score. Of equal ones it is the smaller, and then the earlier."""
    return min(rows, key=lambda row: (-row.merit, row.size, row.trial))


def front(rows: Iterable[Row]) -> list[Row]:
    """The rows that are better than every smaller one, from the smallest to the best."""
    found: list[Row] = []
    for row in sorted(rows, key=lambda row: (row.size, -row.merit, row.trial)):
        if not found or row.merit > found[-1].merit:
            found.append(row)
    return found


def winners(searched: Sequence[Row]) -> list[Row]:
    """One cell's best trial, or without a budget its Pareto front."""
    complete = [row for row in searched if row.complete]
    # A cut by a latency table that has since been corrected missed its budget, so it is no rival.
    latest = max((len(row.spec.corrections) for row in complete), default=0)
    complete = [row for row in complete if len(row.spec.corrections) == latest]
    return [best(complete)] if complete and complete[0].spec.budget is not None else front(complete)


def selected_trials(rows: Sequence[Row]) -> set[int]:
    """The numbers of the winners and their confirmations. More trials can change them at any time."""
    won = {row.trial for cell in searches_by_cell(rows).values() for row in winners(cell)}
    return won | {row.trial for row in rows if row.spec.confirms in won and row.complete}
