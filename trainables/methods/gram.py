"""XᵀX, the costliest step of both Koopman methods and of spline."""

import torch
from torch import Tensor


def gram_of(x: Tensor) -> Tensor:
    """NumPy sees that the product is symmetric, and computes only half of it. torch does not."""
    if not x.is_cpu:
        return x.T @ x
    values = x.detach().numpy()
    return torch.from_numpy(values.T @ values)
