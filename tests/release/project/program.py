"""A user's program for the release of format 1. It uses every public name, so never edit it to make it pass.

python program.py, in a folder of its own that holds net.py.
"""

import json
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import net
import numpy as np
import psutil
import torch
import yaml
from PIL import Image

import prunetune

RECIPE = {
    "epochs": 2,
    "batch_size": 64,
    "optimizer": "sgd",
    "lr": 0.05,
    "momentum": 0.8,
    "nesterov": True,
    "weight_decay": 1e-4,
    "schedule": "step",
    "gamma": 0.5,
    "milestones": [0.9],
    "flip": False,
    "crop": 0,
    "precision": "float32",
}
AT_AN_EPOCH = {"keep": 0.8, "epoch": 1, "scope": "layer", "finish_training": False}
IN_ROUNDS = {"keep": 0.8, "interval": 1, "neurons_per_round": 2}
METHODS = {
    "spline": {
        "keep": 0.8,
        "rho": 0.1,
        "scope": "global",
        "early_bird": True,
        "threshold": 0.5,
        "merge": True,
    },
    "hgnp": IN_ROUNDS
    | {"mu": 0.01, "bound": 1, "warmup_epochs": 1, "penalty_in": "scoring", "switch_keep": 0.9},
    "edmd": {
        "dictionary": "rbf",
        "dictionary_size": 66,
        "epsilon": 0.01,
        "degree": 2,
        "rank": 6,
        "truncation": "svd",
        "span": "fc1:act2",
        "snapshots": 100,
        "max_tt_rank": 4,
        "tt_share": 0.9,
    },
    "spectral": {"percentile": 60, "protocol": "post", "l1": 0.001, "init": "dense"},
    "koopman": AT_AN_EPOCH | {"score": "magnitude"},
    "magnitude": AT_AN_EPOCH | {"rewind": True},
    "gradient": AT_AN_EPOCH | {"times_weight": False},
    "layer_shuffle": AT_AN_EPOCH,
    "l1": {"keep": 0.8, "scope": ["layer", "global"], "resources": {"cpu": 1}},
    "random": {"keep": 0.8, "kind": "mask"},
    "taylor": IN_ROUNDS,
    "slimming": {"keep": 0.8, "l1": {"low": 1e-4, "high": 1e-3, "log": True}, "scope": "layer"},
    "scratch": {"keep": 0.8, "init": "layerwise", "pretrain_steps": 2},
    "active": {"method": "net.py:Active", "power": 2},
}
STUDY = {
    "format": 1,
    "name": "everything",
    "model": {
        "name": "mlp",
        "hidden": [16, 16],
        "activation": "elu",
        "batch_norm": True,
        "bias": True,
        "ignore": ["out"],
        "round_to": 2,
    },
    "data": {
        "name": "digits",
        "root": ".",
        "download": False,
        "normalize": "unit",
        "val_fraction": 0.2,
        "train_fraction": 0.8,
        "split_seed": 1,
    },
    "train": RECIPE,
    "method_epochs": 2,
    "finetune": RECIPE | {"epochs": 1},
    "budgets": [0.8],
    "size": "params",
    "trials": 1,
    "seeds": [0, 1],
    "methods": METHODS,
    "diagnostics": True,
    "search": {
        "sampler": "grid",
        "scheduler": "asha",
        "confirm": "selected",
        "timeout": 3000,
        "trial_timeout": 3000,
        "max_concurrent": 1,
        "autoscaling": False,
    },
    "keep_models": "all",
    "resources": {"cpu": 1, "gpu": 0, "device": "cpu"},
    "storage": "store",
    "tracking": {"uri": None},
}
# The keys that cannot go together with those above.
OTHERS = [
    {
        "model": {"factory": "net.py:build", "args": {"width": 12}, "weights": "net.pt"},
        "data": {"factory": "net.py:digits", "args": {"noise": 0.1}, "mean": 0.3, "std": 0.4},
    },
    {
        "model": {"name": "cnn", "channels": [4], "blocks": 1, "head": [8]},
        "data": {"path": "photos", "image_size": 8, "classes": ["b", "a"]},
        "train": {"flip": True, "crop": 1},
    },
    {"model": {"name": "vgg", "stages": [[4]]}, "data": "digits"},
    {"model": {"name": "resnet18", "stem": "cifar", "pretrained": False}, "data": "digits"},
    {
        "model": "mlp",
        "data": {"path": "table.csv", "target": "y", "drop": ["id"], "decimal": ",", "encoding": "cp1251"},
    },
]
MEASURED = (
    "val_accuracy test_accuracy pruned_accuracy params keep size macs executed_macs bytes latency_ms "
    "latency_spread_ms speedup batch_latency_ms batch_latency_spread_ms batch_speedup train_macs seconds "
    "trial method kind budget span_keep"
)
TRIAL_COLUMNS = f"{MEASURED} seed phase status message selected confirms node device mlflow_run_id"
BOARD_COLUMNS = (
    f"{MEASURED} seeds test_accuracy_std test_low test_high val_rank baseline difference difference_low "
    "difference_high p_value verdict seeds_needed"
)


def command(*arguments, status=0):
    ran = subprocess.run([sys.executable, "-m", "prunetune", *arguments], capture_output=True, text=True)
    assert ran.returncode == status, ran.stdout + ran.stderr
    return ran.stdout + ran.stderr


def refused(kind, function, *arguments, **named):
    try:
        function(*arguments, **named)
    except kind:
        return True
    return False


def write_files():
    torch.save(net.build().state_dict(), "net.pt")
    Path("table.csv").write_text("id;х;y\n" + "".join(f"{n};{n},5;{n % 2}\n" for n in range(40)), "cp1251")
    for number in range(40):
        (folder := Path("photos", "ab"[number % 2])).mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.full((9, 9, 3), number, np.uint8)).save(folder / f"{number}.png")


def run_and_read():
    Path("everything.yaml").write_text(yaml.safe_dump(STUDY, sort_keys=False))
    assert prunetune.Study(**STUDY).name == "everything"
    results = prunetune.run(
        study="everything.yaml", out="a", address="local", overrides=["trials=1"], quiet=True
    )
    assert isinstance(results, prunetune.Results) and results.finished and results.path == Path("a")
    assert results.study.seeds == [0, 1] and results.notes == [] and results.classes == list("0123456789")
    assert set(results.trials["status"]) == {"complete"} and len(results.trials) == 2 + 2 * len(METHODS)
    assert results.leaderboard["method"][0] == "dense" and len(results.leaderboard) == 1 + len(METHODS)
    for table, columns in (
        (results.trials, TRIAL_COLUMNS + " param.rho param.power"),
        (results.leaderboard, BOARD_COLUMNS),
    ):
        assert [name for name in columns.split() if table[name].isna().all()] == []
    assert set(results.recommendations[[*BOARD_COLUMNS.split(), "sureness"]]["kind"]) == {
        "mask",
        "structured",
    }
    assert results.leaderboard["test_accuracy"].between(0.1, 1).all()

    trial = results.leaderboard.set_index("method")["trial"]["edmd"]
    images = (torch.rand(3, 1, 8, 8) - results.normalization["mean"]) / results.normalization["std"]
    assert results.load_model(trial_id=trial)(images).shape == (3, 10)
    assert len(results.diagnostics(trial_id=trial)["edmd_survey"]["accuracy"]) > 1
    assert "</svg>" in results.draw_diagnostics(trial_id=trial)["edmd_survey"]
    assert results.write_report() == Path("a/report.html")

    export = results.export(out="m.pt2", method="l1", max_keep=0.9, max_size=0.9, min_accuracy=0.1, raw=False)
    assert export.description == json.loads(export.description_path.read_text())
    assert export.description["method"] == "l1" and export.description["val_accuracy"] >= 0.1
    outputs = torch.export.load(export.path).module()(images)
    assert torch.allclose(outputs, results.load_model(export.trial)(images), atol=1e-4)
    assert results.export("m.pt2", trial=trial).trial == trial

    assert (
        len(prunetune.resume(path="a", address="local", overrides=["keep_models=all"], quiet=True).trials)
        == 30
    )
    assert prunetune.sync(path="a", overrides=["tracking.uri="]).trials["mlflow_run_id"].all()
    assert prunetune.compare(paths=["a", prunetune.load(path="a").path], out="both.html") == []
    assert refused(prunetune.InputError, prunetune.load, "nowhere")
    assert issubclass(prunetune.InputError, ValueError) and issubclass(prunetune.WorkError, RuntimeError)


def prune_in_memory():
    data = net.digits(noise=0)
    for method, settings in (("spline", {"rho": 0.1}), (net.Active, {"power": 2}), (net.Largest, {})):
        small = prunetune.prune(
            model=net.build(),
            method=method,
            keep=0.6,
            data=data,
            size="macs",
            finetune=1,
            train={"batch_size": 256},
            method_epochs=1,
            ignore=["6"],
            round_to=2,
            seed=1,
            **settings,
        )
        assert (
            sum(int(layer.weight.count_nonzero()) for layer in (small[1], small[4], small[6])) <= 0.6 * 1032
        )
    assert issubclass(net.Active, prunetune.UnitMethod) and issubclass(net.Largest, prunetune.MaskMethod)
    assert issubclass(net.Active.Settings, prunetune.Settings)


def use_the_commands():
    assert "Wrote study.yaml" in command("init", "quickstart") and "koopman" in command("list")
    for number, other in enumerate(OTHERS):
        Path(f"{number}.yaml").write_text(yaml.safe_dump(other | {"methods": ["l1"]}))
        assert "At most 5 search trials" in command("run", f"{number}.yaml", "--dry-run", "--set", "trials=5")
    assert "Leaderboard" in command("run", "everything.yaml", "--out", "a", "--address", "local")
    assert "Leaderboard" in command("resume", "a", "--address", "local", "--set", "keep_models=all")
    assert "30 trials" in command("sync", "a", "--set", "tracking.uri=")
    assert "is finished" in command("status", "a") and "Leaderboard" in command("report", "a")
    assert "two.html" in command("report", "a", "a", "--out", "two.html")
    limits = ["--method", "l1", "--max-keep", "0.9", "--max-size", "0.9", "--min-accuracy", "0.1"]
    assert "(l1)" in command("export", "a", "--out", "m.onnx", *limits)
    assert "(dense)" in command("export", "a", "--out", "m.pt2", "--trial", "0")
    assert "dense training" in command("cache", "--storage", "store")
    assert "Deleted" in command("cache", "--storage", "store", "--clear")
    small = ["data=digits", "train.epochs=1", "method_epochs=1", "seeds=0", "budgets=0.3", "methods=[l1]"]
    changes = [word for change in small for word in ("--set", change)]
    assert "Claims" in command("reproduce", "spectral", "--out", "paper", "--address", "local", *changes)
    assert "trials" in command("run", "study.yaml", "--set", "trails=1", status=2)


def browse():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    server = psutil.Popen([sys.executable, "-m", "prunetune", "ui", "a", "--port", str(port)])
    try:
        opener, deadline = urllib.request.build_opener(urllib.request.ProxyHandler({})), time.time() + 180
        while refused(OSError, opener.open, f"http://127.0.0.1:{port}/health"):
            assert time.time() < deadline and server.poll() is None
            time.sleep(0.2)
    finally:
        for process in [*server.children(recursive=True), server]:
            process.kill()


if __name__ == "__main__":
    write_files()
    run_and_read()
    prune_in_memory()
    use_the_commands()
    browse()
    print("All of it worked.")
