"""When a cell's winner, timed for real, misses its latency budget, the table is corrected for that cell."""

from collections.abc import Sequence
from statistics import fmean

from orchestrator.ledger.ranking import winners
from orchestrator.ledger.rows import Corrections, Row
from search_spaces.sections.latency import MOST_CORRECTIONS, SHARE, SHARE_ERROR, check_budget


def corrections_due(searched: Sequence[Row], confirmations: Sequence[Row]) -> Corrections | None:
    """Those with which the winner of a cell that has ended is to be cut again, if it is."""
    if not (won := winners(searched)) or (budget := won[0].spec.budget) is None:
        return None
    so_far = won[0].spec.corrections
    runs = [*won, *(row for row in confirmations if row.spec.confirms == won[0].trial and row.complete)]
    has_failed = searched[-1].spec.corrections != so_far  # The last cut gave no model.
    if has_failed or len(so_far) >= MOST_CORRECTIONS or any(SHARE not in row.later_values for row in runs):
        return None
    planned = fmean(row.size for row in runs)
    measured, error = (fmean(row.later_values[name] for row in runs) for name in (SHARE, SHARE_ERROR))
    return (
        [*so_far, [planned, measured]] if check_budget(budget, planned, measured, error) == "missed" else None
    )
