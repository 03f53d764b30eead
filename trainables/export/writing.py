"""Exporting a model as a .pt2 or an ONNX file, and checking that the file gives its outputs."""

import importlib.util
import inspect
import io
import logging
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.export import ExportedProgram

from search_spaces.errors import InputError, WorkError, first_line
from search_spaces.records.facts import MASK
from trainables.checkpoint.signature import input_names, with_tokens
from trainables.export.pt2_file import write_pt2
from trainables.export.raw.steps import RawInputs, WithRawInputs
from trainables.export.running import opened
from trainables.runtime.batches import Inputs, Outputs, first_samples, forward, joined, sample_count
from trainables.runtime.nested import leaf_names, leaves, map_leaves

_TOLERANCE = 1e-3  # A share of the largest output. Runtimes fold BatchNorm, and add in another order.
_LARGEST_ONNX = 2**31 - 2**22  # Protobuf's limit, less room for the graph.
_BARE_SQUEEZES = {
    torch.ops.aten.squeeze.default: torch.ops.aten.squeeze.dims,
    torch.ops.aten.squeeze_.default: torch.ops.aten.squeeze_.dims,
}


def require_runtime(suffix: str, instead: str = "write a .pt2 file") -> None:
    needed = ("onnx", "onnxscript", "onnxruntime") if suffix == ".onnx" else ()
    if missing := [name for name in needed if importlib.util.find_spec(name) is None]:
        raise InputError(f'ONNX needs {missing[0]}. Install it: pip install "prunetune[onnx]". Or {instead}.')


def write_checked(
    model: nn.Module,
    inputs: Inputs,
    path: Path,
    suffix: str,
    output_name: str = "logits",
    free_length: bool = False,
    raw: RawInputs | None = None,
    about: str = "",
    held_probes: Sequence[np.ndarray] = (),
) -> float:
    """Write the file, read it back, and return its largest difference from the model's outputs.

    With `raw`, the file includes those steps, and is also run on `held_probes`, which are `inputs` as the
    user holds them. It holds the text `about` too.
    """
    if suffix == ".onnx" and sum(each.nbytes for each in model.state_dict().values()) >= _LARGEST_ONNX:
        raise InputError("one ONNX file holds 2 GiB at most, and this model has more. Write a .pt2 file.")
    whole, held = (WithRawInputs(raw, model), raw.held(inputs)) if raw else (model, inputs)
    # The checks use other sizes than the traced ones, so that a size which became fixed is caught.
    with torch.no_grad():
        expected = forward(model, inputs)
        checks = [(first_samples(held, n), first_samples(expected, n)) for n in (1, 3, sample_count(inputs))]
        others = _of_other_lengths(held) if free_length else raw.of_other_sizes(held) if raw else []
        checks += [(each, forward(whole, each)) for each in others]
        if raw and held_probes:
            _require_same_inputs(raw, batches := raw.batches_of([*held_probes]), inputs)
            checks += [(each, forward(whole, raw.as_tensors(each))) for each in batches]
    try:
        with hushed():
            program = _program(whole, held, free_length, raw)
            if suffix == ".onnx":
                from trainables.export.onnx_file import write_onnx  # onnx is an extra.

                names = leaves(raw.names if raw else input_names(model, inputs))
                write_onnx(program, path, about, names, leaves(leaf_names(expected, output_name)), raw)
            else:
                write_pt2(program, path, about)
            run = opened(path, suffix, raw)
            pairs = [pair for each, wanted in checks for pair in zip(run(each), leaves(wanted), strict=True)]
    except OSError:
        raise
    except Exception as error:
        cause = error.__cause__ or error
        reason = first_line(cause)[:300]
        raise WorkError(
            f"the model cannot be exported as {suffix} ({type(cause).__name__}: {reason}). "
            f"Its `forward` must "
            "not branch on the values or the batch size. results.load_model still gives the module."
        ) from error
    return max(require_close(found.double(), wanted.double()) for found, wanted in pairs)


def _of_other_lengths(inputs: Inputs) -> Iterator[Inputs]:
    tokens, named = with_tokens(inputs), inputs[0] if isinstance(inputs, tuple) else inputs
    mask = named[MASK] if isinstance(named, dict) else torch.ones_like(named)
    for length in {min(2, tokens[0].shape[1]), max(tokens[0].shape[1] - 1, 1)}:
        kept = slice(length) if mask[:, 0].all() else slice(-length, None)  # Each text keeps a token.
        shorter = {id(each): each[:, kept].contiguous() for each in tokens}
        yield map_leaves(lambda each, shorter=shorter: shorter.get(id(each), each), inputs)


def _require_same_inputs(raw: RawInputs, held: list[Inputs], inputs: Inputs) -> None:
    """Require that the steps turn the samples as the user holds them into the `inputs` of the study."""
    prepared = joined([raw(*leaves(raw.as_tensors(batch))) for batch in held])
    for found, wanted in zip(leaves(prepared), leaves(inputs), strict=True):
        if found.shape != wanted.shape or (found.double() - wanted.double()).abs().mean() > raw.allowed_error:
            raise WorkError(
                "the file would not prepare your data as the study did, so nothing was written. Export with "
                "--no-raw, and prepare the inputs as its description says."
            )


def require_close(found: Tensor, expected: Tensor) -> float:
    if found.shape != expected.shape:
        raise WorkError(
            f"for a batch of {len(expected)} the exported file gives the shape {tuple(found.shape)}, and not "
            f"{tuple(expected.shape)}, so nothing was written. Make `forward` keep the batch's axis at any "
            "size: a batch of one loses it to `squeeze`."
        )
    gap = float((found - expected).abs().max())
    if not gap <= _TOLERANCE * float(expected.abs().max()):
        raise WorkError(
            f"the exported file does not give the trial's outputs (off by {gap:.3g}), so nothing was "
            "written. Check that "
            "the model has no randomness in eval mode, "
            "and that its code and libraries are those of the study."
        )
    return gap


def _program(model: nn.Module, inputs: Inputs, free_length: bool, raw: RawInputs | None) -> ExportedProgram:
    example, free_sizes = map_leaves(torch.clone, first_samples(inputs, 2)), torch.export.ShapesCollection()
    tokens = [id(each) for each in with_tokens(example)] if free_length else []
    for tensor in leaves(example):
        free = 2 if id(tensor) in tokens else 1 + len(raw.free_axes if raw else ())
        free_sizes[tensor] = dict.fromkeys(range(free), torch.export.Dim.DYNAMIC)
    arguments = () if isinstance(example, dict) else example if isinstance(example, tuple) else (example,)
    named = example if isinstance(example, dict) else {}
    (called := _Called(model, named)).eval()
    trace = partial(torch.export.export, called, arguments, named, dynamic_shapes=free_sizes)
    try:
        program = trace()
    except Exception:  # Only the slower, strict tracer sees that len(x) is the batch size.
        program = trace(strict=True)
    _squeeze_fixed_axes_only(program)
    for node in program.graph.nodes:  # These name the user's files, and outweigh a small model.
        for key in ("stack_trace", "from_node", "source_fn_stack"):
            node.meta.pop(key, None)
    return program


def _squeeze_fixed_axes_only(program: ExportedProgram) -> None:
    """Give each bare `squeeze()` its axes, since it would remove the batch's axis from a batch of one."""
    for node in program.graph.nodes:
        if node.target in _BARE_SQUEEZES:
            sizes = node.args[0].meta["val"].shape
            fixed = [axis for axis, size in enumerate(sizes) if isinstance(size, int) and size == 1]
            node.target, node.args = _BARE_SQUEEZES[node.target], (node.args[0], fixed)
    program.graph_module.recompile()


class _Called(nn.Module):
    """A wrapper that hides optional arguments, runs the model's hooks, and returns plain containers."""

    def __init__(self, model: nn.Module, keywords: Iterable[str]) -> None:
        super().__init__()
        self.model = model
        if named := [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in keywords]:
            # torch.export's checks of the shapes find an input by its parameter's name, and none in **named.
            self.forward = spelt_out = partial(self.forward)  # type: ignore[method-assign]
            spelt_out.__signature__ = inspect.Signature(named)  # type: ignore[attr-defined]

    def forward(self, *inputs: Any, **named: Any) -> Outputs:
        return map_leaves(lambda output: output, self.model(*inputs, **named))


@contextmanager
def hushed() -> Iterator[None]:
    """Silence the logs, warnings and prints of the exporters and the quantiser."""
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
