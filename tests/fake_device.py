"""A device that computes on the CPU, but refuses what CUDA refuses: mixing with the CPU's tensors, and NumPy.

Run as a script, it takes every method through a trial there. Registering a device cannot be undone.
"""

import json
import sys
from pathlib import Path

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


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

    def tolist(self):
        return self.near.tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _dispatch(func, args, kwargs or {})


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _dispatch(func, args, kwargs or {})


def _dispatch(func, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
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
    near_args, near_kwargs = tree_map_only(Far, lambda each: each.near, (args, kwargs))
    result = func(*near_args, **near_kwargs | ({"device": torch.device("cpu")} if asked else {}))
    if func.overloadpacket is aten.copy_:
        return args[0]
    if asked is not None and asked.type == "cpu":
        return result
    wrapped = tree_map_only(torch.Tensor, Far, result)
    return wrapped if result is None else return_and_correct_aliasing(func, args, kwargs, wrapped)


def main(folder):
    from tests.trainables.worker.test_devices import CASES, try_case

    _setup_privateuseone_for_python_backend(rename="far")
    with Factories():
        found = {case: try_case(case, torch.device("far:0"), folder) for case in CASES}
    (folder / "found.json").write_text(json.dumps(found))


if __name__ == "__main__":
    torch.set_num_threads(1)
    main(Path(sys.argv[1]))
