"""What a study's ending says of the winners' measured latency."""

from typing import TYPE_CHECKING

from rich.console import Console

from search_spaces.latency import SHARE, SHARE_ERROR

if TYPE_CHECKING:
    from analysis import StudyData


def show_latencies(console: Console, data: "StudyData") -> None:
    """Both figures for each recommended model, and a warning for each winner that did not meet its budget."""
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
