"""XᵀX, the costliest step of both Koopman methods and of spline."""

import torch
from torch import Tensor


def gram_of(x: Tensor) -> Tensor:
    """XᵀX. On a CPU it goes through NumPy, which sees that the product is symmetric and computes half."""
    if not x.is_cpu:
        return x.T @ x
    values = x.detach().numpy()
    return torch.from_numpy(values.T @ values)
