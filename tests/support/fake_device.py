"""A device that computes on the CPU, but refuses what CUDA refuses: mixing with the CPU's tensors, and NumPy.

It multiplies in TF32 where CUDA would, and counts the operations for which the host would wait.
Run as a script, it takes every method through a trial there. Registering a device cannot be undone.
"""

import json
import sys
from collections import Counter
from contextlib import nullcontext
from pathlib import Path

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from trainables.runtime.torch_internals import OperatorWatcher

aten = torch.ops.aten
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# The host needs a value, or the size of the result.
_READING = {
    aten._local_scalar_dense,
    aten.equal,
    aten.allclose,
    aten.nonzero,
    aten.masked_select,
    aten._unique2,
}
_PRODUCTS = {aten.mm, aten.addmm, aten.bmm}

events = Counter()


class Far(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, near):
        with torch._C._DisableTorchDispatch():
            layout = {"strides": near.stride(), "storage_offset": near.storage_offset(), "dtype": near.dtype}
            far = torch.Tensor._make_wrapper_subclass(cls, near.shape, device="far:0", **layout)
        far.near = near
        return far

    def __repr__(self):
        return f"Far({self.near})"

    def __deepcopy__(self, memo):
        copy = memo[id(self)] = self.detach().clone().requires_grad_(self.requires_grad)
        if getattr(self, "_is_param", False):
            copy._is_param = True
        return copy

    def record_stream(self, _):
        pass

    def tolist(self):
        events["reads"] += 1
        return self.near.tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _dispatch(func, args, kwargs or {})


class Factories(OperatorWatcher):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _dispatch(func, args, kwargs or {})


class Stream:
    def record_event(self):
        events["sent ahead"] += 1

    def wait_event(self, _):
        pass


def _count(operator, args, kwargs, tensors):
    near = [each for each in tensors if not isinstance(each, Far)]
    if operator in (aten._to_copy, aten.copy_):
        source, target = (
            (args[1], args[0].device) if operator is aten.copy_ else (args[0], kwargs.get("device"))
        )
        if isinstance(source, Far):
            events["reads"] += target is not None and target.type == "cpu"
        elif getattr(source, "pinned", False) and (kwargs.get("non_blocking") or args[2:] == (True,)):
            events["bytes sent"] += source.nbytes
        else:
            events["blocking copies"] += 1
    elif operator in _INDEXING:
        events["reads"] += any(each is not None and each.dtype == torch.bool for each in args[1])
        events["blocking copies"] += any(each.dim() for each in near)
    else:
        events["reads"] += operator in _READING
        events["blocking copies"] += operator is aten.lift_fresh  # As in torch.tensor(..., device=...).


def _uses_tf32(operator):
    if operator is aten.convolution:
        return torch.backends.cudnn.allow_tf32
    return operator in _PRODUCTS and torch.backends.cuda.matmul.allow_tf32


def _to_ten_bits(tensor):
    return (
        ((tensor.view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)
        if tensor.dtype == torch.float32
        else tensor
    )


def _mapped(kind, function, value):
    """Apply `function` to each `kind` in an operator's arguments. torch's pytree is several times slower."""
    if isinstance(value, kind):
        return function(value)
    if isinstance(value, dict):
        return {name: _mapped(kind, function, each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return type(value)([_mapped(kind, function, each) for each in value])
    return value


def _dispatch(func, args, kwargs):
    if func.overloadpacket is aten.is_pinned:
        return getattr(args[0], "pinned", False)
    if func.overloadpacket is aten._pin_memory:
        (copy := args[0].clone()).pinned = True
        return copy
    _mapped(torch.Tensor, (tensors := []).append, (args, kwargs))
    asked, far = kwargs.get("device"), any(isinstance(each, Far) for each in tensors)
    if not far and (asked is None or asked.type != "far"):
        return func(*args, **kwargs)
    if far and func.overloadpacket is not aten.copy_:
        checked = [args[0], *args[2:3]] if func.overloadpacket in _INDEXING else tensors
        written = args[0] if func._schema.is_mutable and isinstance(args[0], torch.Tensor) else None
        if any(not isinstance(each, Far) and (each.dim() or each is written) for each in checked):
            raise RuntimeError(f"{func} got tensors on two devices")
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{func} got the CPU's generator")
    near_args, near_kwargs = _mapped(Far, lambda each: each.near, (args, kwargs))
    _count(func.overloadpacket, args, kwargs, tensors)
    if _uses_tf32(func.overloadpacket):
        events["tf32"] += 1
        near_args = _mapped(torch.Tensor, _to_ten_bits, near_args)
    result = func(*near_args, **near_kwargs | ({"device": torch.device("cpu")} if asked else {}))
    if func.overloadpacket is aten.copy_:
        return args[0]
    if asked is not None and asked.type == "cpu":
        return result
    wrapped = _mapped(torch.Tensor, Far, result)
    return wrapped if result is None else return_and_correct_aliasing(func, args, kwargs, wrapped)


def main(folder):
    from tests.trainables.worker.test_devices import observe

    _setup_privateuseone_for_python_backend(rename="far")
    torch.far.Stream, torch.far.current_stream, torch.far.stream = Stream, Stream, nullcontext
    with Factories():
        found = observe(torch.device("far:0"), events, folder)
    (folder / "found.json").write_text(json.dumps(found))


if __name__ == "__main__":
    torch.set_num_threads(1)
    main(Path(sys.argv[1]))
