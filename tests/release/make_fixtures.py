"""Makes the fixtures of a release. Run it with that release's prunetune, as docs/development.md says.

python make_fixtures.py OUT_FOLDER, in an empty working folder whose path says nothing of the machine.
"""

import inspect
import json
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
from prunetune.cli import app
from search_spaces.architectures import MODELS, FactorySpec
from search_spaces.methods import SETTINGS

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
    # The release gave this model's one output a second, and trained it as any other classifier.
    "one-output": {
        "model": {"factory": "torchvision.ops:MLP", "args": {"in_channels": 2, "hidden_channels": [16, 1]}},
        "data": {"name": "x-shape", "train_fraction": 0.2},
        "trials": 1,
        "seeds": [0],
        "methods": ["l1"],
    },
}
VIEWS = ("logs", "figures", "report.html", "leaderboard.*")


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
    inputs = torch.randn(5, 2) if name == "one-output" else torch.randn(5, 1, 8, 8)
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


def interface():
    """Every public name of the release."""
    owners = {name: getattr(prunetune, name) for name in prunetune.__all__}
    owners |= {f"Results.{name}": each for name, each in vars(prunetune.Results).items() if name[0] != "_"}
    keys = set()
    sections = {"": prunetune.Study} | {
        f"{name}.": field.annotation
        for name, field in prunetune.Study.model_fields.items()
        if hasattr(field.annotation, "model_fields")
    }
    for prefix, section in [
        *sections.items(),
        *(("model.", spec) for spec in (*MODELS.values(), FactorySpec)),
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
