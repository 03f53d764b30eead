"""MACs by hand, at the level of PyTorch's functions. It shares no formula with the product."""

import math

import torch
from torch.overrides import TorchFunctionMode


def _used(weight, model_weights):
    """A zero saves its products only in a weight that is used as the model holds it."""
    return int(weight.count_nonzero()) if id(weight) in model_weights else weight.numel()


class _Tally(TorchFunctionMode):
    def __init__(self, masked_weights):
        super().__init__()
        self.macs, self.weights = 0, set(map(id, masked_weights))

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.macs += self._of(getattr(func, "__name__", ""), [*args, *(kwargs or {}).values()], result)
        return result

    def _of(self, name, args, result):
        if name == "linear":
            return math.prod(result.shape[:-1]) * _used(args[1], self.weights)
        if name in ("conv1d", "conv2d", "conv3d"):
            return result[:, 0].numel() * _used(args[1], self.weights)
        if name.startswith("conv_transpose"):
            return args[0][:, 0].numel() * _used(args[1], self.weights)
        if name in ("matmul", "__matmul__", "bmm", "mm"):
            return result.numel() * args[0].shape[-1]
        if name == "einsum":
            terms = args[0].replace(" ", "").partition("->")[0].split(",")
            operands = args[1] if isinstance(args[1], list | tuple) else args[1:]
            axes = zip("".join(terms), (size for each in operands for size in each.shape), strict=True)
            return math.prod(dict(axes).values())
        if name == "scaled_dot_product_attention":
            query, key, value = args[:3]
            return math.prod(query.shape[:-1]) * key.shape[-2] * (query.shape[-1] + value.shape[-1])
        if name == "multi_head_attention_forward":  # Self-attention, with the tokens first.
            tokens, batch, width = args[0].shape
            projections = _used(args[5], self.weights) + _used(args[11], self.weights)
            return batch * tokens * (projections + 2 * tokens * width)
        if name in ("lstm", "gru", "rnn_tanh", "rnn_relu"):
            matrices = (weight for weight in args[2] if weight.dim() == 2)
            return math.prod(args[0].shape[:-1]) * sum(_used(weight, self.weights) for weight in matrices)
        if name == "lstm_cell":
            return len(args[0]) * sum(_used(weight, self.weights) for weight in args[2:4])
        return 0


@torch.no_grad()
def macs_by_hand(model, one_input, masked=False):
    with _Tally(model.parameters() if masked else ()) as tally:
        model.eval()(one_input)
    return tally.macs
