"""A user's program for the release of format 2. It uses the public names that program.py lacks.

Edit it only by a step that CHANGELOG.md gives. Run it in a folder of its own that holds the files beside it.
"""

import json
from pathlib import Path

import mlflow
import net
import numpy as np
import onnxruntime
import own_task
import torch
import transformers
import yaml
from program import command, refused

import prunetune

IN_ROUNDS = {"pace": "fraction", "score_batches": 2, "min_width": 0.3, "refit": True, "scope": "global"}
STUDY = {
    "name": "houses",
    "task": "regression",
    "metric": "mae",
    "model": {"name": "mlp", "hidden": [16, 16]},
    "data": {"path": "houses.csv", "target": "price"},
    "train": {"epochs": 3, "batch_size": 32},
    "method_epochs": 2,
    "finetune": {"epochs": 2, "distill": 0.5, "temperature": 2, "warmup_epochs": 0.5, "lr": [0.005, 0.01]},
    "effort": "own",
    "calibration": 128,
    "budgets": [0.7],
    "latency": {"runtime": "torch", "batch_size": 4},
    "trials": 1,
    "seeds": [0, 1],
    "methods": {
        "obs": {"kind": "structured", "scope": "optimal"},
        "thinet": None,
        "sfp": None,
        "hgnp": IN_ROUNDS,
        "spline": {"refit": True, "scope": "optimal", "finish_training": False},
    },
    "search": {"ranges": "published", "max_concurrent": 1},
    "tracking": {"experiment": "shared"},
}
SCORES = "metric val_score test_score pruned_score epochs"
BOARD_COLUMNS = f"{SCORES} test_score_std covers baseline_epochs baseline_size pair_cosine"
# This one appears only in a study that has koopman.
OTHER_COLUMNS = "fixed_point_distance"


def write_files():
    areas, sides = np.random.default_rng(0).integers(30, 200, 300), np.arange(300) % 2
    rows = [f"{area},{'NS'[side]},{3 * area + 50 * side}\n" for area, side in zip(areas, sides, strict=True)]
    Path("houses.csv").write_text("area,side,price\n" + "".join(rows))
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "good", "bad", *map(str, range(60))]
    sizes = {"hidden_size": 16, "num_attention_heads": 2, "num_hidden_layers": 1, "intermediate_size": 64}
    transformers.BertForSequenceClassification(
        transformers.BertConfig(vocab_size=len(words), **sizes)
    ).save_pretrained("bert")
    transformers.BertTokenizer({word: number for number, word in enumerate(words)}).save_pretrained("bert")
    for name, numbers in (("train", range(40)), ("dev", range(40, 60))):
        lines = [f"{words[5 + number % 2]} {number}\t{number % 2}\n" for number in numbers]
        Path(f"{name}.tsv").write_text("sentence\tlabel\n" + "".join(lines))


def run_and_read():
    results = prunetune.run(STUDY, "a", verbose=True)
    assert results.study.effort == "own" and results.targets == ["price"] and results.classes == []
    assert set(results.trials["status"]) == {"complete"} and "control" in set(results.trials["phase"])
    assert results.leaderboard["method"].tolist()[:: 1 + len(STUDY["methods"])] == ["dense", "dense+finetune"]
    for table, columns in ((results.trials, SCORES), (results.leaderboard, BOARD_COLUMNS)):
        assert [name for name in columns.split() if table[name].isna().all()] == []
    dense = results.trials.iloc[0]
    assert np.isclose(np.mean(results.sample_scores(trial_id=0)), dense["test_score"], rtol=1e-4)
    longer = prunetune.resume("a", overrides=["methods.taylor="], retry_failed=True, quiet=True)
    assert set(longer.trials.query("method == 'taylor'")["status"]) == {"complete"}
    return longer


def ship(results):
    scale = {name: torch.tensor(values) for name, values in results.normalization.items()}
    normalised = (torch.tensor([[60.0, 1, 0], [150, 0, 1]]) - scale["mean"]) / scale["std"]
    held = {"input": np.float32([[60], [150]]), "text": np.array([["N"], ["S"]], object)}

    plain = results.export("plain.pt2", max_score=1000, raw=False)
    expected = results.load_model(plain.trial)(normalised).detach()
    assert torch.allclose(torch.export.load(plain.path).module()(normalised), expected, rtol=1e-3)
    raw = results.export("raw.onnx", plain.trial, raw=True)
    (found,) = onnxruntime.InferenceSession("raw.onnx").run(None, held)
    assert raw.description["raw"] and np.allclose(found, expected, rtol=1e-3)
    small = results.export("raw.onnx", plain.trial, raw=True, int8=True, say=print)
    assert set(small.description["int8"]["measured"]) == {"float", "int8"}
    assert refused(prunetune.InputError, results.export, "none.pt2", min_score=1)

    mlflow.set_tracking_uri(f"sqlite:///{Path('a/mlflow.db').resolve()}")
    experiment = mlflow.get_experiment_by_name("shared").experiment_id
    logged = mlflow.search_logged_models([experiment], output_format="list")[0]
    found = mlflow.pyfunc.load_model(f"models:/{logged.model_id}").predict(held)
    assert np.allclose(found, results.load_model(int(logged.params["trial"]))(normalised).detach(), rtol=1e-3)
    mlflow.set_tracking_uri(None)


def prune_in_memory():
    small = prunetune.prune(
        net.build(),
        own_task.Rescaled,
        0.6,
        net.digits(noise=0),
        task=own_task.Mistakes,
        finetune={"epochs": 1, "distill": 0.5},
        calibration=64,
        latency=None,
        refit=True,
    )
    assert sum(each.numel() for each in small.parameters()) <= 0.6 * 1090
    assert issubclass(own_task.Mistakes, prunetune.Objective)


def use_the_commands():
    texts = {"path": "train.tsv", "test": "dev.tsv", "text": "sentence", "target": "label", "max_length": 8}
    study = {"model": {"name": "hf/bert", "revision": None}, "data": texts, "methods": ["obs"]}
    Path("texts.yaml").write_text(yaml.safe_dump(study))
    assert "At most 8 search trials" in command("run", "texts.yaml", "--dry-run")
    assert "Leaderboard" in command("resume", "a", "--retry-failed", "--verbose")
    command("export", "a", "--out", "m.onnx", "--raw", "--int8", "--max-score", "1000")
    assert json.loads(Path("m.onnx.json").read_text())["raw"]
    assert "worse model" in command("export", "a", "--out", "m.onnx", "--min-score", "1", status=2)
    assert "--storage" in command("doctor", "--help")


if __name__ == "__main__":
    write_files()
    ship(run_and_read())
    prune_in_memory()
    use_the_commands()
    print("All of it worked.")
