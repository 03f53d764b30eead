"""One study through the command line, on real Ray, Optuna and MLflow, with its sockets watched."""

import ipaddress
import json
import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
from mlflow import pyfunc

import prunetune
from orchestrator.ledger.folder import StudyFolder, sqlite_url
from orchestrator.tracking.internals import relocate_artifacts
from orchestrator.tracking.ui import ui_link
from search_spaces.reading.yaml_text import dump
from tests.support.browser import browser_page
from tests.support.helpers import PRUNETUNE, assert_mlflow_mirrors, command, digits, mlflow_runs, small_study
from tests.support.servers import BIN, free_port, request, running, wait_until

pytestmark = pytest.mark.slow

STUDY = small_study(
    name="<b>[red]50%_a",
    budgets=[0.5, 0.2],
    trials=3,
    seeds=[0, 1],
    finetune={"epochs": 2},
    search={"ranges": "published", "sampler": "grid", "max_concurrent": 1},
    methods={
        "spline": {"rho": 0.05},
        "hgnp": {"mu": [0.001, 1e30], "bound": 0},
        "edmd": {"rank": [4, 1, 15]},
        "spectral": {"protocol": "pre"},
        "koopman": {"epoch": 2},
        "=1+1": {"method": "l1", "scope": "layer"},
    },
)
COLUMNS = (
    "trial method kind budget seed phase status message selected param.rho val_accuracy test_accuracy "
    "pruned_accuracy params keep macs executed_macs bytes latency_ms train_macs seconds node mlflow_run_id"
)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    home = tmp_path_factory.mktemp("user")
    for name in ("analysis", "models", "data"):
        (home / f"{name}.py").write_text("raise SystemExit('the wrong module')")
    (home / "study.yaml").write_text(dump(STUDY))
    watch = ["strace", "-f", "--seccomp-bpf", "-qq", "-s0", "-etrace=bind,connect,sendto,sendmsg,sendmmsg"]
    prefix = [*watch, "-o", home / "sockets"] if shutil.which("strace") else []
    folder = home / "a b%20?#é"
    ran = command("run", "study.yaml", "--out", folder, "--verbose", cwd=home, prefix=prefix)
    assert ran.returncode == 0, ran.stderr
    return SimpleNamespace(home=home, folder=folder, ran=ran, trials=prunetune.load(folder).trials)


def test_it_listens_on_loopback_only_and_connects_nowhere_else(study):
    if not (study.home / "sockets").exists():
        pytest.skip("needs strace")
    calls = (study.home / "sockets").read_text()
    addresses = {ipaddress.ip_address(a) for a in re.findall(r'(?:inet_addr\(|AF_INET6, )"([^"]+)"', calls)}
    assert re.search(r"bind\(.*127\.0\.0\.1", calls) and re.search(r"connect\(.*127\.0\.0\.1", calls)
    assert [a for a in addresses if not (getattr(a, "ipv4_mapped", None) or a).is_loopback] == []


def test_one_worker_ran_all_trials_and_ray_started_no_other(study):
    logs = study.folder / "logs" / "ray"
    if study.trials["device"].eq("cuda").any():
        pytest.skip("with a GPU, another worker times the winners")
    (worker,) = re.findall(r"Started worker process with pid (\d+)", (logs / "raylet.out").read_text())
    (output,) = logs.glob(f"worker-*-{worker}.out")
    assert "Trainable" in output.read_text()


def test_the_folder_and_the_table(study):
    files = {path.name for path in study.folder.iterdir()}
    assert files >= {"study.yaml", "study.db", "mlflow.db", "trials.csv", "report.html", "logs", "models"}
    table = pd.read_csv(study.folder / "trials.csv")
    assert set(table) >= set(COLUMNS.split())
    assert table["trial"].tolist() == study.trials["trial"].tolist() == list(range(len(table)))
    assert table.loc[table["phase"] == "dense", "seed"].tolist() == [0, 1]
    assert table["latency_ms"].notna().equals(table["selected"] | (table["kind"] == "dense"))


def test_the_control_the_epochs_and_each_kept_models_samples(study):
    results = prunetune.load(study.folder)
    board, kept = results.leaderboard, study.trials.query("selected or kind == 'dense'")
    assert board[["method", "epochs", "seeds"]].iloc[[0, -1]].to_numpy().tolist() == [
        ["dense", 3, 2],
        ["dense+finetune", 5, 2],
    ]
    assert set(board["covers"]) == {"seeds and samples"} and "neither scratch nor obs" in study.ran.stdout
    assert len(list(study.folder.glob("models/*.samples.json"))) == len(kept)
    for row in kept.itertuples():
        right = results.sample_scores(row.trial)
        assert (len(right), sum(right) / len(right)) == (len(digits().test), row.test_accuracy)


def test_each_cell_confirms_its_best_trial_within_its_budget(study):
    cells = study.trials.groupby(["method", "budget"])
    assert len(cells) == 12
    for (_, budget), cell in cells:
        winner, repeat = cell[cell["selected"]].itertuples()
        assert (winner.phase, winner.seed, repeat.phase, repeat.seed) == ("search", 0, "confirm", 1)
        assert winner.val_accuracy == cell.loc[cell["phase"] == "search", "val_accuracy"].max()
        assert repeat.confirms == winner.trial and cell["keep"].max() <= budget


def test_bad_trials_end_with_a_reason_and_the_study_goes_on(study):
    trials = study.trials
    assert set(trials.loc[trials["param.mu"] == 1e30, "status"]) == {"failed"}
    assert set(trials.query("`param.rank` == 15 and budget == 0.2")["status"]) == {"infeasible"}
    assert set(trials.loc[trials["param.rank"] == 1, "status"]) == {"stopped"}
    unranked = trials[trials["status"] != "complete"]
    assert (
        not unranked["selected"].any()
        and unranked["test_accuracy"].isna().all()
        and unranked["message"].all()
    )


def test_mlflow_has_one_child_for_each_row_with_settings_epochs_and_figures(study):
    assert_mlflow_mirrors(study.folder, study.trials)
    client, _, children = mlflow_runs(study.folder)
    runs = {run.info.run_id: run for run in children}
    for row in study.trials.to_dict("records"):
        data = runs[row["mlflow_run_id"]].data
        assert (data.tags["status"], data.tags["selected"]) == (row["status"], str(row["selected"]).lower())
        if row["status"] == "complete":
            assert all(data.metrics[name] == row[name] for name in ("val_accuracy", "test_accuracy", "keep"))
            epochs = {"dense": 3, "hgnp": 5, "spectral": 5, "koopman": 3}.get(row["method"], 2)
            losses = client.get_metric_history(row["mlflow_run_id"], "train_loss")
            assert [loss.step for loss in losses] == list(range(1, epochs + 1))
        if row["method"] == "spline":
            assert (data.params["rho"], float(data.params["keep"])) == ("0.05", row["budget"])


def test_diagnostics_are_stored_with_each_run_and_drawn_for_a_winner_of_each_method(study, tmp_path):
    copy = shutil.copytree(study.folder, tmp_path / "copy")
    relocate_artifacts(StudyFolder(copy))
    (client, _, _), results, drawn = mlflow_runs(copy), prunetune.load(copy), []
    for row in study.trials.query(
        "status == 'complete' and kind != 'dense' and method != '=1+1'"
    ).itertuples():
        run, data = client.get_run(row.mlflow_run_id), results.diagnostics(row.trial)
        assert run.info.artifact_uri.startswith(copy.as_uri())
        stored = Path(client.download_artifacts(row.mlflow_run_id, "diagnostics"))
        assert json.loads((stored / "data.json").read_text()) == data != {}
        assert run.data.metrics.get("prediction_error") == data.get("prediction_error")
        if pictures := {path.stem: path.read_text("utf-8") for path in stored.glob("*.svg")}:
            assert pictures == results.draw_diagnostics(row.trial)
            drawn.append(row.method)
    assert sorted(drawn) == ["edmd", "hgnp", "koopman", "spectral", "spline"]
    assert len(list((copy / "figures").glob("diagnostics-*.svg"))) == 9


def test_the_terminal_gets_plain_lines_and_the_chatter_goes_to_the_logs(study):
    progress, summary = study.ran.stdout.split("Leaderboard")
    assert study.ran.stderr == "" and "\x1b" not in study.ran.stdout
    heading, *lines, tally = progress.strip().splitlines()
    assert tally.startswith(f"{len(study.trials)} trials: ")
    assert all(f"] #{trial} " in progress for trial in study.trials["trial"])
    assert heading.startswith("<b>[red]50%_a: 12 cells")
    assert all(re.match(r"\[\d+/\d+\] ", line) for line in lines) and "best so far" in progress
    assert "report.html" in summary and "prunetune ui" in summary
    assert "optuna" in (study.folder / "logs" / "study.log").read_text()
    assert len([line for line in lines if "dense training (seed 0)" in line]) <= 1


def test_a_different_study_is_refused_and_the_same_one_changes_nothing(study):
    before = (study.folder / "trials.csv").read_bytes()
    refused = command("run", "study.yaml", "--out", study.folder, "--set", "train.lr=0.1", cwd=study.home)
    assert refused.returncode == 2 and "a different study (train.lr differs)" in refused.stderr
    assert command("run", "study.yaml", "--out", study.folder, cwd=study.home).returncode == 0
    assert (study.folder / "trials.csv").read_bytes() == before


def test_a_copied_folder_gives_its_status_and_rebuilds_its_views(study, tmp_path):
    copy = shutil.copytree(study.folder, tmp_path / "copy")
    for view in ("trials.csv", "report.html", "mlflow.db"):
        (copy / view).unlink()
    assert "is finished" in command("status", copy, cwd=study.home).stdout
    assert command("report", copy, cwd=study.home).returncode == 0
    for view in ("trials.csv", "report.html"):
        assert (copy / view).read_bytes() == (study.folder / view).read_bytes()
    assert command("resume", copy, cwd=study.home).returncode == 0
    assert_mlflow_mirrors(copy, prunetune.load(copy).trials)


def test_the_ui_filters_and_shows_the_runs_on_loopback(study):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        refused = command("ui", study.folder, "--port", port, cwd=study.home)
    assert refused.returncode == 2 and "Use --port" in refused.stderr

    home = f"http://127.0.0.1:{port}"
    with running([PRUNETUNE, "ui", study.folder, "--port", port], study.home / "ui.log") as server:
        link, printed = ui_link(StudyFolder(study.folder), port), study.home / "ui.log"
        wait_until(lambda: link in printed.read_text())
        assert request(f"{home}/health")
        family = [server, *server.children(recursive=True)]
        assert {each.laddr.ip for process in family for each in process.net_connections()} == {"127.0.0.1"}
        with browser_page(home) as page:
            page.goto(link)
            best = study.trials.loc[study.trials["val_accuracy"].idxmax(), "val_accuracy"]
            page.locator('[row-index="0"]').get_by_text(f"{best:.6f}"[:4]).first.wait_for()
            search = page.get_by_placeholder("metrics.rmse")
            search.fill("tags.method = 'hgnp' and tags.selected = 'true' and tags.seed = '0'")
            search.press("Enter")
            page.get_by_text("2 matching runs").wait_for()
            winner = study.trials.query("method == 'hgnp' and selected and seed == 0").iloc[0]
            page.get_by_role("link", name=f"#{winner['trial']} hgnp @ {winner['budget']}, seed 0").click()
            page.get_by_text("test_accuracy").first.wait_for()
        assert len(printed.read_text().splitlines()) == 3
        assert "GET /health" in (study.folder / "logs" / "ui.log").read_text()
        server.terminate()  # Harder than Ctrl-C, which a terminal sends to the server's processes too.
        assert server.wait(30) == 130 and psutil.wait_procs(family[1:], 10)[1] == []


def test_a_ui_that_cannot_start_says_why(study, monkeypatch):
    monkeypatch.setenv("MLFLOW_STATIC_PREFIX", "no-slash")
    ran = command("ui", study.folder, "--port", free_port(), cwd=study.home)
    assert ran.returncode == 1 and "http://" not in ran.stdout
    assert "did not start" in ran.stderr and "--static-prefix must begin with" in ran.stderr


def test_the_report_recommends_a_model_that_its_command_exports(study, tmp_path):
    copy = shutil.copytree(study.folder, tmp_path / "copy")
    with browser_page(address := (copy / "report.html").as_uri()) as page:
        page.goto(address)
        assert page.locator("h1").inner_text() == STUDY["name"] and page.troubles == page.refused == []
        commands = page.locator(".card .command").all_inner_texts()
        assert page.locator("img").count() == len(list((copy / "figures").glob("*.pdf"))) >= 15
    assert len(commands) == 4 and command(*commands[0].split()[1:], cwd=copy).returncode == 0
    chosen = prunetune.load(copy).recommendations.iloc[0]
    assert json.loads((copy / "model.pt2.json").read_text())["trial"] == chosen["trial"]


def test_the_parent_run_holds_the_report_and_each_winner_predicts_after_a_move(study, tmp_path):
    copy = shutil.copytree(study.folder, tmp_path / "copy")
    relocate_artifacts(StudyFolder(copy))
    client, (parent,), _ = mlflow_runs(copy)
    held = {each.path for each in client.list_artifacts(parent.info.run_id)}
    assert held == {
        "report.html",
        "figures",
        "study.yaml",
        *(f"leaderboard.{end}" for end in ("csv", "md", "tex")),
    }
    models = client.search_logged_models([parent.info.experiment_id])
    winners = study.trials.query("selected and phase == 'search'").set_index("mlflow_run_id")
    assert sorted(model.source_run_id for model in models) == sorted(winners.index)
    inputs, labels = digits().test.inputs, digits().test.targets
    for model in models[:3]:
        loaded = pyfunc.load_model(model.artifact_location)
        assert loaded.metadata.signature.inputs.inputs[0].shape == (-1, 1, 8, 8)
        right = loaded.predict(inputs).argmax(axis=1) == labels
        assert right.mean() == winners["test_accuracy"][model.source_run_id]


def test_the_parent_runs_description_has_lines_that_load_the_recommended_model(study, tmp_path):
    relocate_artifacts(StudyFolder(copy := shutil.copytree(study.folder, tmp_path / "copy")))
    _, (parent,), _ = mlflow_runs(copy)
    lines = parent.data.tags["mlflow.note.content"].partition("```python")[2].partition("```")[0]
    np.savez(file := study.home / "test.npz", digits().test.inputs, digits().test.targets)
    before = f"import numpy; inputs, labels = numpy.load({str(file)!r}).values()"
    after = "print((outputs.argmax(axis=1) == labels).mean())"
    printed = subprocess.check_output([sys.executable, "-c", before + lines + after], cwd=copy)
    assert float(printed) == study.trials["test_accuracy"][int(parent.data.tags["recommended_trial"])]


def test_the_ledger_opens_in_optuna_dashboard(study, tmp_path):
    ledger, port = sqlite_url(shutil.copy(study.folder / "study.db", tmp_path / "study.db")), free_port()
    with running([BIN / "optuna-dashboard", ledger, "--port", port], tmp_path / "log"):
        listed = json.loads(wait_until(lambda: request(f"http://127.0.0.1:{port}/api/studies")))[
            "study_summaries"
        ]
        cell = next(each for each in listed if each["study_name"] == "edmd @ 0.5")
        trials = json.loads(request(f"http://127.0.0.1:{port}/api/studies/{cell['study_id']}"))["trials"]
    assert [trial["params"][0]["param_external_value"] for trial in trials] == ["4", "1", "15"]
