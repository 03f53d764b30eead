"""Running an exported file."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from trainables.batches import Inputs, forward
from trainables.deploy.raw_inputs import RawInputs, Table
from trainables.nested import leaves

Feed = dict[str, np.ndarray]
Runner = Callable[[Inputs], list[Tensor]]


class OnnxRunner:
    """An ONNX file in onnxruntime, on the CPU. `raw` are the steps that it includes."""

    def __init__(self, path: Path, raw: RawInputs | None = None, threads: int = 0) -> None:
        import onnxruntime

        onnxruntime.disable_telemetry_events()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = threads, 4  # Errors are raised anyway.
        # From its bytes, so that a file which needs another beside it fails here.
        self.session = onnxruntime.InferenceSession(path.read_bytes(), options, ["CPUExecutionProvider"])
        self._names, self._raw = [each.name for each in self.session.get_inputs()], raw

    def feed(self, inputs: Inputs) -> Feed:
        arrays = [each.numpy() for each in leaves(inputs)]
        if isinstance(self._raw, Table) and self._raw.categories:
            arrays[-1] = self._raw.spelt_out(arrays[-1])
        return dict(zip(self._names, arrays, strict=True))

    def __call__(self, inputs: Inputs) -> list[Tensor]:
        return [*map(torch.from_numpy, self.session.run(None, self.feed(inputs)))]


def opened(path: Path, suffix: str, raw: RawInputs | None = None) -> Runner:
    if suffix == ".onnx":
        return OnnxRunner(path, raw)
    with path.open("rb") as file:
        module = torch.export.load(file).module()
    return lambda inputs: [output.detach() for output in leaves(forward(module, inputs))]
