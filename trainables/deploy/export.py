"""A model as a file that runs without us: torch.export's .pt2, or ONNX."""

import importlib.util
import io
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from search_spaces.errors import InputError, WorkError

INPUT, OUTPUT = "input", "logits"

_TOLERANCE = 1e-3  # Of the largest output. Runtimes fold BatchNorm, and add in another order.

Runner = Callable[[Tensor], Tensor]


def require_runtime(suffix: str) -> None:
    needed = ("onnx", "onnxscript", "onnxruntime") if suffix == ".onnx" else ()
    if missing := [name for name in needed if importlib.util.find_spec(name) is None]:
        raise InputError(
            f'ONNX needs {missing[0]}. Install it: pip install "prunetune[onnx]". Or write a .pt2 file.'
        )


def write_checked(model: nn.Module, inputs: Tensor, path: Path, suffix: str) -> float:
    """Write the file, read it back, and return its largest difference from the model's outputs."""
    with torch.no_grad():
        expected = model(inputs)
    try:
        with _hushed():
            run = (_write_onnx if suffix == ".onnx" else _write_pt2)(_program(model, inputs), path)
            # Other batch sizes than the traced one, so that a fixed one is caught.
            pairs = [(run(inputs[:count]), expected[:count]) for count in (1, 3, len(inputs))]
    except OSError:
        raise
    except Exception as error:
        cause = error.__cause__ or error
        reason = (str(cause).strip().splitlines() or [""])[0][:300]
        raise WorkError(
            f"the model cannot be exported as {suffix} ({type(cause).__name__}: {reason}). "
            f"Its `forward` must "
            "not branch on the values or the batch size. results.load_model still gives the module."
        ) from error
    return max(require_close(found, wanted, "the exported file") for found, wanted in pairs)


def require_close(found: Tensor, expected: Tensor, what: str) -> float:
    gap = float((found - expected).abs().max()) if found.shape == expected.shape else float("inf")
    if not gap <= _TOLERANCE * float(expected.abs().max()):
        raise WorkError(
            f"{what} does not give the trial's outputs (off by {gap:.3g}), so nothing was written. "
            f"Check that "
            "the model has no randomness in eval mode, "
            "and that its code and libraries are those of the study."
        )
    return gap


def _program(model: nn.Module, inputs: Tensor) -> torch.export.ExportedProgram:
    free_batch = ({0: torch.export.Dim.DYNAMIC},)
    trace = partial(
        torch.export.export, _OneInput(model).eval(), (inputs[:2].clone(),), dynamic_shapes=free_batch
    )
    try:
        program = trace()
    except Exception:  # Only the slower, strict tracer sees that len(x) is the batch size.
        program = trace(strict=True)
    for node in program.graph.nodes:  # These name the user's files, and outweigh a small model.
        for key in ("stack_trace", "from_node", "source_fn_stack"):
            node.meta.pop(key, None)
    return program


class _OneInput(nn.Module):
    """Hides a `forward`'s optional arguments, and runs the model's own hooks."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, x: Tensor) -> Tensor:
        return self.model(x)


def _write_pt2(program: torch.export.ExportedProgram, path: Path) -> Runner:
    arguments, _ = program.example_inputs
    program.example_inputs = (torch.zeros_like(arguments[0]),), {}  # No sample of the data is shipped.
    with path.open("wb") as file:
        torch.export.save(program, file)
    with path.open("rb") as file:
        module = torch.export.load(file).module()
    return lambda x: module(x).detach()


def _write_onnx(program: torch.export.ExportedProgram, path: Path) -> Runner:
    import onnx
    import onnxruntime

    converted = torch.onnx.export(program, input_names=[INPUT], output_names=[OUTPUT], verbose=False)
    proto = converted.model_proto  # type: ignore[union-attr]
    graph = proto.graph
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        del part.metadata_props[:]
    del graph.value_info[:]
    for end in (*graph.input, *graph.output):
        end.type.tensor_type.shape.dim[0].dim_param = "batch"
    onnx.save(proto, path, format="protobuf")
    onnxruntime.disable_telemetry_events()
    session = onnxruntime.InferenceSession(path.read_bytes(), providers=["CPUExecutionProvider"])
    return lambda x: torch.from_numpy(session.run(None, {INPUT: x.numpy()})[0])


@contextmanager
def _hushed() -> Iterator[None]:
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
        ):
            yield
    finally:
        logging.disable(before)
