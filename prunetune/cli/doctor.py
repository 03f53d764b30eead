"""`prunetune doctor`: whether each node can work for a study, as a table."""

import time
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console
from rich.text import Text

from orchestrator.cluster.address import cluster_address
from orchestrator.libraries import NO_TELEMETRY, STAY_LOCAL, chatter_to, environment
from prunetune._shadowing import shadowed_for_workers
from prunetune.cli.terminal import table
from search_spaces.errors import InputError, counted
from search_spaces.folders import cache_folder
from search_spaces.reading.credentials import Censor
from trainables.storage.locations import Location

if TYPE_CHECKING:
    from trainables.worker.checkup import Finding

_NODES_A_TABLE = 4


def examine(console: Console, address: str | None, storage: str | None) -> bool:
    """Check each node, and return whether all is well. Without `storage`, the nodes must share the cache."""
    if problem := shadowed_for_workers():
        raise InputError(problem)
    address, censor, started = cluster_address(address), Censor([storage]), time.monotonic()
    place = (
        storage if storage and "://" in storage else Path(storage or cache_folder()).expanduser().absolute()
    )
    logs = cache_folder() / "doctor"
    with environment(**(NO_TELEMETRY if address else STAY_LOCAL)):
        from orchestrator.cluster.capacity import Machine
        from orchestrator.cluster.nodes import (
            examine_nodes,  # Imports torch and Ray.
            marked,
            require_writable,
        )
        from orchestrator.cluster.session import ray_session

        require_writable(Location(place), is_the_cache=not storage)
        if (machine := None if address else Machine.inspect()) and machine.notice:
            console.print(machine.notice, style="yellow", soft_wrap=True)
        console.print(
            f"Trying each node {f'at {address}' if address else 'of a local Ray'}, and {Location(place)}.",
            soft_wrap=True,
        )
        logs.mkdir(parents=True, exist_ok=True)
        (logs / "doctor.log").unlink(missing_ok=True)
        with (
            chatter_to(logs / "doctor.log", censor),
            marked(Location(place)) as marker,
            ray_session(address or machine, [], logs, censor) as session,
        ):
            findings = examine_nodes(session, marker, use_gpus=machine is None or machine.gpus_work)
    _show(console, findings)
    failures = [
        f"{node}, {check}: {censor(finding.detail)}"
        for node, by_check in findings.items()
        for check, finding in by_check.items()
        if finding.passed is False
    ]
    for failure in failures:
        console.print(failure, style="red", soft_wrap=True)
    verdict = f"{counted(len(failures), 'check')} failed; see {logs}" if failures else "All checks passed"
    console.print(
        f"{verdict} ({counted(len(findings), 'node')}, {time.monotonic() - started:.0f} s).", soft_wrap=True
    )
    return not failures


def _show(console: Console, findings: dict[str, dict[str, "Finding"]]) -> None:
    from trainables.worker.checkup import CHECKS

    console.print("Each method shows the accuracy of one tiny trial on digits.")
    nodes = iter(findings)
    while some := list(islice(nodes, _NODES_A_TABLE)):
        listing = table("", "check", *some)
        for check in CHECKS:
            listing.add_row(check, *(_cell(findings[node].get(check)) for node in some))
        console.print(listing)


def _cell(finding: "Finding | None") -> Text:
    if finding is None or finding.passed is None:
        return Text(finding.detail if finding else "not run", style="dim")
    if not finding.passed:
        return Text("FAILED", style="bold red")
    return Text(", ".join(filter(None, ["ok", finding.detail, f"{finding.seconds:.1f} s"])), style="green")
