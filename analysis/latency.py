"""Each winner's share of the dense model's time: as the table planned it, and as it was measured."""

import pandas as pd

from search_spaces.latency import SHARE, SHARE_ERROR, check_budget

from .contests import Line


def timed_winners(leaderboard: pd.DataFrame, measure: str) -> list[Line]:
    """None unless the study has a `latency` section. `check` is empty where latency is not the budget."""
    if SHARE not in leaderboard:
        return []
    lines = leaderboard[(leaderboard["kind"] != "dense") & leaderboard[SHARE].notna()].to_dict("records")
    for line in lines:
        is_budget = measure == "latency" and pd.notna(line["budget"])
        figures = line["budget"], line["size"], line[SHARE], line[SHARE_ERROR]
        line["check"] = check_budget(*figures) if is_budget else ""
    return lines
