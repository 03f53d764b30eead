import sys

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from sklearn.datasets import load_digits

import prunetune
from prunetune.export.shipping import Export
from search_spaces.sections.metrics import METRICS
from tests.support.helpers import CNN
from tests.support.stored_study import printed, stored_study
from tests.support.tiny_transformers import saved_classifier, text_study
from tests.trainables.export.test_compact import loaded_graph

X, Y = load_digits(return_X_y=True)
PIXELS = (X * 15).astype(np.uint8).reshape(-1, 8, 8, 1)
ADAM = {"epochs": 3, "optimizer": "adam", "lr": 0.01, "batch_size": 64}
exhaustive = pytest.mark.exhaustive


def saved(file, test_labels=Y[1400:]):
    np.savez(file, x_train=PIXELS[:1400], y_train=Y[:1400], x_test=PIXELS[1400:], y_test=test_labels)
    return {"path": str(file)}


def predictions(path, x):
    return onnxruntime.InferenceSession(path).run(None, {"input": x})[0]


def test_the_file_is_8_bit_and_has_the_score_and_size_that_are_printed(tmp_path):
    masked = ("koopman", "mask", 0.4, {})
    model, data = CNN | {"head": [96, 96]}, saved(tmp_path / "x.npz")
    results = stored_study(tmp_path / "study", masked, model=model, data=data, train=ADAM)
    export = results.export(tmp_path / "model.onnx", 1, raw=True, int8=True)
    exact, own = export.description["int8"]["measured"].values()

    accuracy = np.mean(predictions(export.path, PIXELS[1400:]).argmax(axis=1) == Y[1400:])
    assert exact["test_score"] == export.description["test_score"] > 0.5
    assert own["test_score"] == accuracy == pytest.approx(exact["test_score"], abs=0.02)
    assert own["bytes"] == export.path.stat().st_size < export.description["bytes_with_zeros"]
    assert f"int8    {100 * accuracy:.2f}   {own['bytes']:,}" in printed(export)
    run = loaded_graph(export.path)
    assert run["QLinearConv"] and run["QGemm"] == 3 and not run.keys() & {"Conv", "Gemm", "CumSum"}


def test_it_says_when_the_data_is_gone_and_writes_nothing(tmp_path):
    results = stored_study(tmp_path / "study", data=saved(tmp_path / "x.npz"), train={"epochs": 1})

    def refused(words, name="model.onnx"):
        with pytest.raises(prunetune.InputError, match=words):
            results.export(tmp_path / name, 0, int8=True)
        assert not list(tmp_path.glob("*model*"))

    refused("ONNX only", "model.pt2")
    saved(tmp_path / "x.npz", Y[1400:][::-1])
    refused(r"no longer at hand: .*x\.npz has changed")
    (tmp_path / "x.npz").unlink()
    refused(r"no longer at hand: .*x\.npz.* write their new paths into .*study\.yaml")


@exhaustive
def test_it_says_when_a_program_gave_the_data(tmp_path, monkeypatch):
    samples = torch.utils.data.TensorDataset(torch.tensor(X), torch.tensor(Y))
    with monkeypatch.context() as patch:
        patch.setattr(sys.modules["__main__"], "samples", lambda: samples, raising=False)
        results = stored_study(tmp_path / "study", data={"factory": "__main__:samples"}, train={"epochs": 1})
    with pytest.raises(prunetune.InputError, match="The program that ran the study gave its data"):
        results.export(tmp_path / "model.onnx", 0, int8=True)


@exhaustive
def test_a_least_squares_layer_stays_float_and_regression_is_scored_in_its_units(tmp_path):
    np.savez(tmp_path / "x.npz", x=X.astype(np.float32), y=(1000 + 50 * X[:, 20:44].mean(axis=1)))
    changes = {"model": {"name": "mlp", "hidden": [64] * 4}, "task": "regression", "finetune": 0}
    block = ("edmd", "structured", 0.9, {"rank": 8})
    results = stored_study(
        tmp_path / "study", block, data={"path": str(tmp_path / "x.npz")}, train=ADAM, **changes
    )
    export = results.export(tmp_path / "model.onnx", 1, int8=True)
    int8 = export.description["int8"]
    assert "sensitive layer" in int8["recipe"] and int8["output_error"] < 0.05 < next(
        iter(int8["tried"].values())
    )
    assert int8["measured"]["float"]["test_score"] == pytest.approx(
        export.description["test_score"], rel=1e-3
    )
    assert onnx.TensorProto.INT8 in {each.data_type for each in onnx.load(export.path).graph.initializer}


@exhaustive
@pytest.mark.parametrize("method", ["spline", "hgnp", "spectral"])
def test_a_cut_model_keeps_its_score_and_the_test_labels_choose_nothing(method, tmp_path):
    files = []
    for name, labels in (("true", Y[1400:]), ("wrong", Y[1400:][::-1])):
        data, cut = saved(tmp_path / "x.npz", labels), (method, "structured", 0.6, {})
        results = stored_study(tmp_path / name, cut, data=data, train=ADAM)
        export = results.export(tmp_path / "model.onnx", 1, int8=True)
        exact, own = export.description["int8"]["measured"].values()
        assert own["test_score"] == pytest.approx(exact["test_score"], abs=0.03)
        files.append(export.path.read_bytes())
    assert files[0] == files[1]


@exhaustive
def test_a_model_for_texts_is_quantised_with_its_embeddings(tmp_path):
    written = text_study(tmp_path, "bert", model=f"hf/{saved_classifier('bert')}", methods=["obs"])
    for key in ("path", "test"):
        written["data"][key] = str(tmp_path / written["data"][key])
    export = stored_study(tmp_path / "study", **written | {"train": {"epochs": 0}}).export(
        tmp_path / "model.onnx", 0, raw=True, int8=True
    )
    exact, own = export.description["int8"]["measured"].values()
    assert own["test_score"] == pytest.approx(exact["test_score"], abs=0.03) and own["test_score"] > 0.9
    stored = {each.name: each.data_type for each in onnx.load(export.path).graph.initializer}
    assert {kind for name, kind in stored.items() if name.endswith("word_embeddings.weight_quantized")}
    assert "Tokenize the texts first" in printed(export)


@pytest.mark.parametrize(
    ("metric", "speedup", "words"),
    [
        ("mae", 0.5, "scores 0.1000 worse, and is larger. It is slower (2.00x the time) for one input"),
        ("r2", 1.01, "scores 0.1000 better, and is larger. It is no faster for one input"),
    ],
)
def test_a_loss_is_said_plainly(metric, speedup, words, tmp_path):
    (path := tmp_path / "model.onnx").write_bytes(bytes(20))
    times = {"latency_ms": 1, "batch_latency_ms": 1}
    measured = {
        "float": {"test_score": 0.5, "bytes": 10, **times},
        "int8": {"test_score": 0.6, "bytes": 20, **times},
    }
    int8 = {"measured": measured, "speedup": speedup, "batch_speedup": 1, "recipe": "", "output_error": 0}
    about = {
        **dict.fromkeys(("trial", "method", "kind", "params", "keep", "val_score", "test_score"), 1),
        "int8": int8
        | {"noisy": False}
        | dict.fromkeys(("timed_batch", "test_samples", "calibration_samples"), 1),
        "input": {"dtype": "float32", "shape": ["batch"]},
        "instructions": [],
        "preprocessing": {},
    }
    text = printed(Export(path, path, about), METRICS["regression"][metric])
    assert words in text and "Export without --int8." in text
