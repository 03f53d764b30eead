"""The product dictionary of eq. 11, with every power up to a degree in every input, as a tensor train.

Its (degree + 1)^D functions are never formed. One truncated SVD for each input gives an orthonormal basis for
what the snapshots reach of them (section 3.3), and the fit is made in that basis.
"""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from trainables.methods.gram import gram_of

_EPSILON = torch.finfo(torch.float64).eps


class TensorTrain(nn.Module):
    """Φ(x) in that basis, contracted core by core (appendix A). It counts as parameters, but never trains."""

    def __init__(self, degree: int, ranks: Sequence[int]) -> None:
        super().__init__()
        self.degree = degree
        self.middle = nn.Parameter(torch.zeros(len(ranks)))
        self.reach = nn.Parameter(torch.ones(len(ranks)))
        self.cores = nn.ParameterList(torch.zeros(shape) for shape in core_shapes(degree, ranks))
        self.requires_grad_(False)

    def forward(self, x: Tensor) -> Tensor:
        z = torch.ones_like(x[:, :1])
        for column, core in zip(((x - self.middle) / self.reach).unbind(1), self.cores, strict=True):
            z = _times_powers(z, column, self.degree) @ core
        return z


def core_shapes(degree: int, ranks: Sequence[int]) -> list[tuple[int, int]]:
    return [(before * (degree + 1), after) for before, after in pairwise([1, *ranks])]


def fit_tensor_train(x: Tensor, degree: int, max_rank: int, share: float) -> TensorTrain:
    """Fit the basis to the snapshots `x`, in float64."""
    # The inputs are scaled into [-1, 1], since products of D unscaled powers overflow.
    low, high = x.double().aminmax(dim=0)
    middle, reach = (low + high) / 2, ((high - low) / 2).where(high > low, 1)
    z, cores = x.new_ones(len(x), 1, dtype=torch.float64), []
    for column in ((x - middle) / reach).unbind(1):
        product = _times_powers(z, column, degree)
        is_wide = product.shape[1] > len(product)  # Then the snapshots' own Gram matrix is the smaller one.
        gram = gram_of(product.T if is_wide else product)
        squares, axes = (part.flip(-1) for part in torch.linalg.eigh(gram))
        sigma = squares[squares > squares[0] * len(squares) * _EPSILON].sqrt()
        rank = min(1 + int((sigma.cumsum(0) < share * sigma.sum()).sum()), len(sigma), max_rank)
        axes = product.T @ axes[:, :rank] / sigma[:rank] if is_wide else axes[:, :rank]
        # A common factor changes no fit, and keeps z near unit length however many inputs there are.
        cores.append(axes * (len(x) / squares.sum()).sqrt())
        z = product @ cores[-1]

    train = TensorTrain(degree, [core.shape[1] for core in cores]).to(x.device, torch.float64)
    train.load_state_dict(
        {"middle": middle, "reach": reach} | {f"cores.{n}": core for n, core in enumerate(cores)}
    )
    return train


def most_bytes(inputs: int, degree: int, max_rank: int, snapshots: int) -> int:
    """The most memory that the fit may take, with every rank at its bound."""
    ranks = [1]
    for _ in range(inputs):
        ranks.append(min(ranks[-1] * (degree + 1), max_rank, snapshots))
    shapes = core_shapes(degree, ranks[1:])
    widest = max(rows for rows, _ in shapes)
    cores, gram = sum(rows * columns for rows, columns in shapes), min(widest, snapshots) ** 2
    return 8 * (2 * cores + 2 * snapshots * widest + 4 * gram)


def _times_powers(z: Tensor, column: Tensor, degree: int) -> Tensor:
    powers = torch.stack([column**power for power in range(degree + 1)], dim=1)
    return (z[:, :, None] * powers[:, None]).flatten(1)
