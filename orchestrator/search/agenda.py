"""Which row a study opens next: the dense models, each cell's search and confirmations, then the control."""

import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.rows import CellKey, Corrections, Row, Tally, TrialSpec, best, winners
from orchestrator.search.cells import Cell, Identity
from orchestrator.search.sampling import distributions, next_sampler, repeating, startup_trials
from search_spaces.domains import FINETUNE_RATE, Values
from search_spaces.sections.latency import MOST_CORRECTIONS, SHARE, SHARE_ERROR, check_budget
from search_spaces.study import CONTROL, DENSE, Study

# Infeasible trials cost no training and do not count against `trials`, but a cell must end.
_INFEASIBLE_PER_TRIAL = 3
_INFEASIBLE_AT_LEAST = 20


class Agenda:
    """Opens rows in the ledger one at a time. All its state follows from the rows, so it can be resumed."""

    def __init__(self, study: Study, cells: list[Cell], ledger: Ledger) -> None:
        self._study, self._cells, self._ledger = study, {cell.key: cell for cell in cells}, ledger
        self._used: dict[CellKey, set[Identity]] = defaultdict(set)
        self._deadline = time.monotonic() + (study.search.timeout or float("inf"))
        self._most = {cell.key: cell.most_trials(study.trials, study.search.sampler) for cell in cells}
        self._exhausted: set[CellKey] = set()
        self._searches: dict[CellKey, list[Row]] = defaultdict(list)
        self._tallies = {key: Tally(self._searches[key]) for key in self._cells}
        self._confirmations: dict[CellKey, list[Row]] = defaultdict(list)
        self._repeats: set[tuple[int | str, int]] = set()  # Pairs of a search trial or phase, and a seed.
        self._control_seeds = study.seeds if study.has_control else []
        for row in ledger.rows:
            self._index(row)

    def open_row(self, blocked: set[CellKey]) -> Row | None:
        """Enter one more row in the ledger, if any is due. A `blocked` cell already has one waiting."""
        if seeds := self._lacking("dense", self._study.seeds):
            return self._index(self._ledger.add(TrialSpec(DENSE, DENSE, DENSE, None, seeds[0], "dense")))
        for cell in sorted(self._cells.values(), key=self._urgency):
            if cell.key not in blocked and (row := self._search(cell)):
                return self._index(row)
            if self._has_ended(cell) and (specs := self._confirmations_due(cell)):
                return self._index(self._ledger.add(specs[0]))
            if spec := self._cut_again(cell):
                return self._index(self._ledger.ask(spec, repeating(cell, spec.values), distributions(cell)))
        seeds = self._lacking("control", self._control_seeds)
        if seeds and not any(map(self._holds_control_back, self._cells.values())):
            spec = TrialSpec(CONTROL, CONTROL, DENSE, None, seeds[0], "control", self._control_values())
            return self._index(self._ledger.add(spec))
        return None

    def rows_to_come(self) -> int:
        """Estimate how many rows are yet to be opened. A front's confirmations are known only at its end."""
        count = len(self._lacking("dense", self._study.seeds) + self._lacking("control", self._control_seeds))
        for cell in self._cells.values():
            if self._has_ended(cell):
                count += len(self._confirmations_due(cell)) + len(self._study.seeds) * bool(
                    self._cut_again(cell)
                )
            else:
                repeated = 0 if cell.ruled_out else self._most[cell.key] if self._study.is_sweep else 1
                confirmed = len(self._confirmations[cell.key]) if self._study.is_sweep else 0
                count += self._searches_left(cell) + repeated * (len(self._study.seeds) - 1) - confirmed
        return count

    def _lacking(self, phase: str, seeds: list[int]) -> list[int]:
        return [seed for seed in seeds if (phase, seed) not in self._repeats]

    def _holds_control_back(self, cell: Cell) -> bool:
        """Whether the control waits for this cell: for its last trial's start, or for its best rate."""
        return not self._has_ended(cell) if FINETUNE_RATE in cell.space else self._searches_left(cell) > 0

    def _control_values(self) -> Values:
        """The control's settings. Where the rate of fine-tuning is searched, it takes the best trial's."""
        if begun := [row for row in self._ledger.rows if row.spec.phase == "control"]:
            return begun[0].spec.values  # All seeds get one rate, even if the study was extended since.
        complete = [row for rows in self._searches.values() for row in rows if row.complete]
        values = best(complete).spec.values if complete else {}
        return {name: value for name, value in values.items() if name == FINETUNE_RATE}

    def _urgency(self, cell: Cell) -> tuple[int, int, int]:
        """A key that sorts idle cells first, so that each sampler hears a result before it chooses again.

        Next comes the longest work, so that none runs alone at the end. MACs measure it, since seconds vary.
        """
        rows = self._searches[cell.key]
        first = rows[0].outcome.history if rows and rows[0].finished else []
        unfinished = self._tallies[cell.key].counts().unfinished
        return len(unfinished), len(rows), -sum(epoch.macs for epoch in first)

    def _search(self, cell: Cell) -> Row | None:
        rows, spec = self._searches[cell.key], cell.spec(self._study.seeds[0])
        if self._searches_left(cell) == 0 or self._awaits_startup(cell):
            return None
        if won := winners(rows) if self._study.size == "latency" else None:
            spec = replace(spec, corrections=won[0].spec.corrections)
        if cell.ruled_out:
            row = self._ledger.add(spec)
            self._ledger.finish(row, cell.ruled_out)
            return row
        sampler = next_sampler(cell, len(rows), self._used[cell.key], self._study)
        if sampler is None:
            self._exhausted.add(cell.key)
            return None
        return self._ledger.ask(spec, sampler, distributions(cell))

    def _cut_again(self, cell: Cell) -> TrialSpec | None:
        """The cell's winner with a corrected table, if its measured time has missed a latency budget."""
        is_checked = self._study.size == "latency" and not self._study.is_sweep  # A grid needs one table.
        if not is_checked or not self._has_ended(cell) or self._confirmations_due(cell):
            return None
        rows = self._searches[cell.key]
        corrections = _corrections_due(rows, self._confirmations[cell.key])
        return replace(winners(rows)[0].spec, corrections=corrections) if corrections else None

    def _awaits_startup(self, cell: Cell) -> bool:
        """Whether the cell waits for TPE's first results. Many free workers would use up its trials first."""
        opened, finished = len(self._searches[cell.key]), self._tallies[cell.key].counts().finished
        return self._study.search.sampler == "tpe" and finished < startup_trials(self._study.trials) <= opened

    def _searches_left(self, cell: Cell) -> int:
        rows = self._searches[cell.key]
        if cell.ruled_out:
            return 0 if rows else 1
        counts = self._tallies[cell.key].counts()
        infeasible = 0 if self._study.is_sweep else counts.statuses["infeasible"]
        hopeless = infeasible >= max(_INFEASIBLE_AT_LEAST, _INFEASIBLE_PER_TRIAL * self._study.trials)
        if hopeless or cell.key in self._exhausted or time.monotonic() > self._deadline:
            return 0
        return max(0, self._most[cell.key] - (len(rows) - infeasible - counts.most_corrections))

    def _has_ended(self, cell: Cell) -> bool:
        return self._searches_left(cell) == 0 and not self._tallies[cell.key].counts().unfinished

    def _confirmations_due(self, cell: Cell) -> list[TrialSpec]:
        rows = self._searches[cell.key]
        if self._study.is_sweep:  # A point that fails on one seed may work on the others.
            chosen = [] if cell.ruled_out else rows
        elif self._study.search.confirm == "all":
            chosen = [row for row in rows if row.complete]
        else:
            chosen = winners(rows)
        # A confirmation takes the values as asked, not as solved: a size is solved again for each seed.
        return [
            replace(row.spec, phase="confirm", seed=seed, confirms=row.trial)
            for row in chosen
            for seed in self._study.seeds[1:]
            if (row.trial, seed) not in self._repeats
        ]

    def _index(self, row: Row) -> Row:
        if row.spec.phase == "search":
            self._searches[row.cell].append(row)
            self._used[row.cell].add(self._cells[row.cell].identity(row.spec.values))
        else:
            spec = row.spec
            self._confirmations[row.cell].append(row)
            self._repeats.add((spec.phase if spec.confirms is None else spec.confirms, spec.seed))
        return row


def _corrections_due(searched: Sequence[Row], confirmations: Sequence[Row]) -> Corrections | None:
    """The latency table's corrections with which to cut a cell's winner again, if it missed its budget."""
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
