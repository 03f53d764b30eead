from collections import Counter

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

from tests.support.stored_study import printed, stored_study


def loaded_graph(path):
    """What onnxruntime runs, once it has loaded the file."""
    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath, options.log_severity_level = f"{path}.loaded.onnx", 3
    onnxruntime.InferenceSession(path, options)
    return Counter(node.op_type for node in onnx.load(options.optimized_model_filepath).graph.node)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    wide = {"model": {"name": "mlp", "hidden": [301, 299]}, "train": {"epochs": 1}, "finetune": 0}
    return stored_study(tmp_path_factory.mktemp("masked") / "study", ("magnitude", "mask", 0.4, {}), **wide)


@pytest.mark.parametrize(("suffix", "most"), [(".onnx", 0.45), (".pt2", 0.52)])
def test_a_masked_file_leaves_its_zeros_out_and_gives_the_same_outputs(suffix, most, results, tmp_path):
    export, x = results.export(tmp_path / f"model{suffix}", 1, raw=False), torch.randn(7, 1, 8, 8)
    model, size = results.load_model(1), export.path.stat().st_size
    assert 0.35 < size / sum(each.nbytes for each in model.parameters()) < most
    assert f"{size / export.description['bytes_with_zeros']:.0%} of the" in printed(export)
    if suffix == ".onnx":
        onnx.checker.check_model(export.path, full_check=True)
        (found,) = onnxruntime.InferenceSession(export.path).run(None, {"input": x.numpy()})
        assert loaded_graph(export.path).keys() <= {"Reshape", "Shape", "Concat", "Gemm", "FusedGemm"}
    else:
        found = torch.export.load(export.path).module()(x).detach()
    np.testing.assert_allclose(found, model(x).detach(), atol=1e-5)
