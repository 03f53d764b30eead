"""Running an exported file."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from trainables.export.raw.steps import RawInputs
from trainables.export.raw.table import RawTable
from trainables.runtime.batches import Inputs, forward
from trainables.runtime.nested import leaves

Feed = dict[str, np.ndarray]
Runner = Callable[[Inputs], list[Tensor]]


def open_session(model: bytes, threads: int) -> Any:
    """Open a model in onnxruntime, on the CPU. With 0 threads, it takes as many as it likes."""
    import onnxruntime

    onnxruntime.disable_telemetry_events()  # The user may have imported it before prunetune.
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = threads, 4  # Errors are raised anyway.
    # Sessions are timed in turns, and the idle threads of one would otherwise spin during the next.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    return onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])


class OnnxRunner:
    """An ONNX file in onnxruntime. `raw` are the steps that it includes."""

    def __init__(self, path: Path, raw: RawInputs | None = None, threads: int = 0) -> None:
        # It is opened from its bytes, so that a file which needs another beside it fails here.
        self.session = open_session(path.read_bytes(), threads)
        self._names, self._raw = [each.name for each in self.session.get_inputs()], raw

    def feed(self, inputs: Inputs) -> Feed:
        arrays = [
            each.cpu().contiguous().numpy() if isinstance(each, Tensor) else each for each in leaves(inputs)
        ]
        if isinstance(self._raw, RawTable) and self._raw.categories and arrays[-1].dtype != object:
            arrays[-1] = self._raw.spelt_out(arrays[-1])
        return dict(zip(self._names, arrays, strict=True))

    def prepared(self, inputs: Inputs) -> Callable[[], list[np.ndarray]]:
        """A call that does nothing but run the file, for timing."""
        return partial(self.session.run, None, self.feed(inputs))

    def __call__(self, inputs: Inputs) -> list[Tensor]:
        return [*map(torch.from_numpy, self.prepared(inputs)())]


def opened(path: Path, suffix: str, raw: RawInputs | None = None) -> Runner:
    """A function that runs an exported file of either format, and lists its outputs."""
    if suffix == ".onnx":
        return OnnxRunner(path, raw)
    with path.open("rb") as file:
        module = torch.export.load(file).module()

    def run(inputs: Inputs) -> list[Tensor]:
        return [each.detach() for each in leaves(forward(module, raw.as_tensors(inputs) if raw else inputs))]

    return run
