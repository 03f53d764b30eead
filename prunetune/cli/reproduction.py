"""Reproducing a paper: run its studies, which are ordinary ones, and judge its claims by their results."""

from collections.abc import Sequence
from pathlib import Path

from orchestrator.ledger.folder import StudyFolder
from prunetune import api
from prunetune.cli import terminal
from prunetune.results import Results
from prunetune.views import load_analysis
from search_spaces.errors import InputError, unknown
from search_spaces.reading.letter_case import spelt_as
from search_spaces.reading.study_file import REPRODUCTIONS, read_study


def reproduce(
    paper: str, out: Path | None, overrides: Sequence[str], address: str | None, verbose: bool = False
) -> list[Results]:
    """Run each of the paper's studies in a folder of `out`, and judge them. A second call resumes them."""
    if (paper := spelt_as(paper, REPRODUCTIONS)) not in REPRODUCTIONS:
        raise InputError(unknown("paper", paper, REPRODUCTIONS))
    home = (out or Path("studies", f"reproduce-{paper}")).expanduser()
    studies = {path.stem: read_study(path, overrides) for path in REPRODUCTIONS[paper]}
    for name, study in studies.items():
        StudyFolder.for_study(study, home / name)  # Refuse now, not after the first study has run.
    results = {
        name: api.run(study, home / name, address=address, verbose=verbose) for name, study in studies.items()
    }

    analysis, console = load_analysis(), terminal.console()
    findings = analysis.JUDGES[paper](
        {name: analysis.Evidence(r.trials, r.diagnostics) for name, r in results.items()}
    )
    for name, svg in findings.pictures.items():
        (home / f"{name}.svg").write_text(svg, encoding="utf-8")
    (home / "findings.md").write_text(findings.as_markdown(), encoding="utf-8")

    console.print(f"\n{paper}: each figure of ours is a mean ± standard deviation over seeds.\n")
    for table in findings.all_tables:
        console.print(table.title, style="bold")
        shown = terminal.table("", *table.headings)
        for row in table.rows:
            shown.add_row(*row)
        console.print(shown)
    console.print(f"Findings    {home / 'findings.md'}", soft_wrap=True)
    return list(results.values())
