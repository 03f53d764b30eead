"""The penalty's third derivative: layers in elementary operations that have it, and a check of the loss."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from search_spaces.errors import first_line
from trainables.layers.finding import affine, per_unit
from trainables.layers.modes import plain_attention
from trainables.layers.number_types import widened
from trainables.objectives.user_objective import OwnObjective
from trainables.runtime.hardware import raise_if_out_of_memory
from trainables.runtime.nested import leaves
from trainables.task import Task
from trainables.training.losses import Loss

_RECURRENT = (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu)


@contextmanager
def thrice_differentiable() -> Iterator[None]:
    with plain_attention(), _Elementary():
        yield


class _Elementary(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _RECURRENT:  # Without the fused kernels, PyTorch writes each step out.
            with torch.backends.cudnn.flags(enabled=False), torch.backends.mkldnn.flags(enabled=False):
                return func(*args, **(kwargs or {}))
        return _STAND_INS.get(func, func)(*args, **(kwargs or {}))


def _batch_norm(
    x: Tensor,
    running_mean: Tensor,
    running_var: Tensor,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Tensor:
    if training:
        with torch.no_grad():  # Moves the running statistics exactly as an ordinary step does.
            functional.batch_norm(x, running_mean, running_var, weight, bias, training, momentum, eps)
        axes = [0, *range(2, x.dim())]
        centred = x - x.mean(axes, keepdim=True)
        variance = (centred * centred).mean(axes)
    else:
        centred, variance = x - per_unit(running_mean, x), running_var
    scale = (variance + eps).rsqrt()
    scaled = centred * per_unit(scale if weight is None else scale * weight, x)
    return scaled if bias is None else scaled + per_unit(bias, x)


def _layer_norm(
    x: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
) -> Tensor:
    return affine(_standardised(x, len(normalized_shape), eps), weight, bias, axis=-1)


def _rms_norm(
    x: Tensor, normalized_shape: Sequence[int], weight: Tensor | None = None, eps: float | None = None
) -> Tensor:
    squares = (x * x).mean(list(range(-len(normalized_shape), 0)), keepdim=True)
    return affine(
        x * (squares + (torch.finfo(x.dtype).eps if eps is None else eps)).rsqrt(), weight, None, -1
    )


def _group_norm(
    x: Tensor, num_groups: int, weight: Tensor | None = None, bias: Tensor | None = None, eps: float = 1e-5
) -> Tensor:
    return affine(
        _standardised(x.reshape(len(x), num_groups, -1), 1, eps).view(x.shape), weight, bias, axis=1
    )


def _instance_norm(x: Tensor, **given: Any) -> Tensor:
    with torch.no_grad():
        functional.instance_norm(x, **given)
    if not given.pop("use_input_stats"):
        return _batch_norm(x, **given)
    return _group_norm(x, x.shape[1], given["weight"], given["bias"], given["eps"])


def _standardised(x: Tensor, last_axes: int, eps: float) -> Tensor:
    axes = list(range(-last_axes, 0))
    centred = x - x.mean(axes, keepdim=True)
    return centred * ((centred * centred).mean(axes, keepdim=True) + eps).rsqrt()


def _hardsigmoid(x: Tensor, inplace: bool = False) -> Tensor:
    result = (x / 6 + 0.5).clamp(0, 1)
    return x.copy_(result) if inplace else result


_STAND_INS: dict[Any, Callable[..., Tensor]] = {
    functional.batch_norm: _batch_norm,
    functional.layer_norm: _layer_norm,
    functional.rms_norm: _rms_norm,
    functional.group_norm: _group_norm,
    functional.instance_norm: _instance_norm,
    functional.hardsigmoid: _hardsigmoid,
}


@lru_cache(maxsize=4)
@torch.enable_grad()
def missing_derivative(task: Task) -> str | None:
    """PyTorch's complaint if the task's loss lacks one of three derivatives, as CTC does, or else None."""
    if not isinstance(task.objective, OwnObjective):
        return None
    inputs, targets = task.data.example_batch()
    model = widened(task.initial_model(seed=0))
    with thrice_differentiable():
        done = Loss(task.objective).forward_pass(model, inputs, targets)
    value, variables = done.loss, [each for each in leaves(done.outputs) if each.requires_grad]
    try:
        for _ in range(3):
            if value.requires_grad:  # Otherwise this derivative and all higher ones are zero.
                parts = torch.autograd.grad(value, variables, create_graph=True, materialize_grads=True)
                value = torch.stack([part.square().sum() for part in parts]).sum()
    except RuntimeError as error:
        raise_if_out_of_memory(error)
        return first_line(error)
    return None
