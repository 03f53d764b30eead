"""Makes the fixtures of a release. Run it with that release's prunetune, as docs/development.md says.

python make_fixtures.py OUT_FOLDER, in an empty working folder whose path says nothing of the machine.
"""

import inspect
import json
import runpy
import shutil
import sqlite3
import subprocess
import sys
import tarfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
import torch
import typer
import yaml

import prunetune
from prunetune.cli.commands import app
from search_spaces.methods.registry import SETTINGS
from search_spaces.sections.latency import Latency
from search_spaces.sections.model import MODELS, FactorySpec, HubSpec

COMMON = {
    "data": {"name": "digits", "train_fraction": 0.5},
    "train": {"epochs": 3, "batch_size": 64, "lr": 0.05},
    "finetune": 1,
    "budgets": [0.6],
    "search": {"max_concurrent": 1},
}
STUDIES = {
    "finished": {
        "model": {"name": "cnn", "channels": [3, 4], "head": [24, 16]},
        "train": {"epochs": 5, "batch_size": 32, "optimizer": "adam", "lr": 0.01},
        "trials": 1,
        "seeds": [0, 1],
        "budgets": [0.8],
        "methods": dict.fromkeys(SETTINGS) | {"edmd": {"rank": 4}},
    },
    "interrupted": {
        "model": {"name": "mlp", "hidden": [12, 12]},
        "method_epochs": 60,
        "search": {"max_concurrent": 1, "scheduler": "none"},
        "trials": 2,
        "seeds": [0],
        "diagnostics": False,
        "methods": {"l1": None, "hgnp": {"bound": 0}},
    },
    "own": {
        "model": {"factory": "net.py:build", "args": {"width": 16}},
        "trials": 2,
        "seeds": [0],
        "methods": {"active": {"method": "net.py:Active", "power": [1, 2]}, "edmd": {"rank": 4}},
    },
    # Trained weights, lopsided classes and a held-out set.
    "weights": {
        "model": {"factory": "net.py:build", "weights": "inputs/net.pt"},
        "data": {"path": "inputs/arrays.npz"},
        "train": {"epochs": 0, "batch_size": 64},
        "method_epochs": 1,
        "trials": 1,
        "seeds": [0],
        "methods": ["obs", "scratch"],
    },
    # Fronts, for a regression on a table with gaps and texts.
    "table": {
        "task": "regression",
        "model": {"name": "mlp", "hidden": [12, 12]},
        "data": {"path": "inputs/table.csv", "target": "price"},
        "effort": "equal",
        "budgets": [],
        "trials": 2,
        "seeds": [0],
        "methods": {"l1": {"keep": [0.45, 0.3]}},
    },
}
VIEWS = ("logs", "figures", "report.html", "leaderboard.*")


def write_inputs():
    """The user's files that the studies name. All of their content is generated."""
    Path("inputs").mkdir()
    generator = np.random.default_rng(0)
    labels = np.maximum(generator.integers(-30, 10, 600), 0)
    images = (generator.normal(size=(10, 64))[labels] + generator.normal(size=(600, 64))).astype(np.float16)
    parts = {"train": slice(400), "test": slice(400, None)}
    arrays = {
        f"{name}_{part}": each[rows]
        for name, each in (("x", images), ("y", labels))
        for part, rows in parts.items()
    }
    np.savez("inputs/arrays.npz", **arrays)
    optimizer = torch.optim.Adam((model := runpy.run_path("net.py")["build"]()).parameters(), 0.02)
    for _ in range(60):
        optimizer.zero_grad()
        outputs = model(torch.tensor(arrays["x_train"]).float())
        torch.nn.functional.cross_entropy(outputs, torch.tensor(arrays["y_train"])).backward()
        optimizer.step()
    torch.save(model.state_dict(), "inputs/net.pt")
    rows = []
    for number, (area, rooms) in enumerate(generator.integers([30, 1], [200, 7], (400, 2))):
        price = 3 * area + 20 * rooms + 50 * (number % 2)
        rows.append(f"{area if number % 20 else ''},{rooms},{'NS'[number % 2]},{price}\n")
    Path("inputs/table.csv").write_text("area,rooms,side,price\n" + "".join(rows))


def run_until_killed(name):
    """The driver dies without warning, in a trial that has a checkpoint, after other trials have ended."""
    driver = psutil.Popen([sys.executable, "-m", "prunetune", "run", f"{name}.yaml", "--out", name])
    while not list(Path(name, "checkpoints").glob("[3-9]")):
        assert driver.poll() is None
        time.sleep(0.02)
    for process in [driver, *driver.children(recursive=True)]:
        process.kill()
    driver.wait()


def write_expected(name):
    """What the release itself reads from the study, and what its models give."""
    results, expected = prunetune.load(name), Path(name, "expected")
    expected.mkdir()
    for table in ("trials", "leaderboard", "recommendations"):
        getattr(results, table).to_json(expected / f"{table}.json", orient="split", double_precision=15)
    inputs = torch.randn(5, *{"weights": [64], "table": [4]}.get(name, [1, 8, 8]))
    outputs = {}
    for file in Path(name, "models").glob("*.safetensors"):
        model = results.load_model(int(file.stem))
        outputs[file.stem] = model(inputs).detach().numpy()
        if (
            int(file.stem)
            in results.trials.query("method in ('dense', 'edmd') and seed == 0")["trial"].values
        ):
            torch.save(model, expected / f"{file.stem}.pt")
    np.savez(expected / "outputs.npz", inputs=inputs.numpy(), **outputs)
    about = {key: getattr(results, key) for key in ("finished", "classes", "normalization", "notes")}
    about["export"] = results.export(Path("export", f"{name}.pt2")).description
    (expected / "about.json").write_text(json.dumps(about))


def pack(name, out):
    folder = Path(name)
    for path in [path for pattern in VIEWS for path in folder.glob(pattern)]:
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    for path in folder.glob("artifacts/*"):
        if path.name != "models":
            shutil.rmtree(path)
    with closing(sqlite3.connect(folder / "mlflow.db")) as database:
        database.execute("VACUUM")

    def ownerless(member):
        return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)

    with tarfile.open(out / f"{name}.tar.xz", "w:xz") as archive:
        archive.add(folder, filter=ownerless)
        for file in Path("inputs").iterdir():
            if file.name in str(STUDIES[name]):
                archive.add(file, filter=ownerless)


def interface():
    """Every public name of the release."""
    owners = {name: getattr(prunetune, name) for name in prunetune.__all__}
    for kind in ("Results", "Objective"):
        owners |= {f"{kind}.{name}": each for name, each in vars(owners[kind]).items() if name[0] != "_"}
    keys = set()
    sections = {"": prunetune.Study} | {
        f"{name}.": field.annotation
        for name, field in prunetune.Study.model_fields.items()
        if hasattr(field.annotation, "model_fields")
    }
    for prefix, section in [
        *sections.items(),
        ("latency.", Latency),
        *(("model.", spec) for spec in (*MODELS.values(), FactorySpec, HubSpec)),
    ]:
        keys |= {prefix + key for key in section.model_fields}
    keys |= {f"methods.{name}.{key}" for name, settings in SETTINGS.items() for key in settings.model_fields}
    results = prunetune.load("finished")
    return {
        "python": {
            name: list(inspect.signature(each).parameters) if inspect.isfunction(each) else []
            for name, each in owners.items()
        },
        "commands": {
            name: [flag for option in command.params for flag in option.opts if flag.startswith("--")]
            for name, command in typer.main.get_command(app).commands.items()
        },
        "keys": sorted(keys),
        "columns": {
            table: [name for name in getattr(results, table) if not name.startswith("param.")]
            for table in ("trials", "leaderboard", "recommendations")
        },
    }


def main(out):
    out.mkdir(exist_ok=True)
    shutil.copy(Path(__file__).parent / "project" / "net.py", ".")
    torch.manual_seed(0)
    write_inputs()
    for name, study in STUDIES.items():
        Path(f"{name}.yaml").write_text(yaml.safe_dump(COMMON | study, sort_keys=False))
        folder = "undisturbed" if name == "interrupted" else name
        subprocess.run(
            [sys.executable, "-m", "prunetune", "run", f"{name}.yaml", "--out", folder], check=True
        )
    run_until_killed("interrupted")
    for name in STUDIES:
        write_expected(name)
    prunetune.load("undisturbed").trials.to_json("interrupted/expected/undisturbed.json", orient="split")
    (out / "interface.yaml").write_text(yaml.safe_dump(interface(), default_flow_style=None, width=110))
    for name in STUDIES:
        pack(name, out)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
