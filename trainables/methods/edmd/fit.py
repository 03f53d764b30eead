"""Fitting a block to the snapshots' sums. It works in float64: a Gram matrix squares Φ's condition number."""

import torch
from torch import Tensor, nn

from trainables.methods.edmd.block import KoopmanBlock, Shape
from trainables.methods.edmd.snapshot_sums import lift, stored_dictionary
from trainables.outcome import Diverged

_RIDGES = (0.0, 1e-10, 1e-8, 1e-6, 1e-4)
_FLOAT32_TOLERANCE = 1e-3
_EPSILON = torch.finfo(torch.float64).eps


def least_squares(gram: Tensor, cross: Tensor, ridge: float = 0.0) -> Tensor:
    """A = Φ(X)⁺Y (eq. 7, the identity's columns only), from Φ(X)ᵀΦ(X) and Φ(X)ᵀY."""
    lengths = gram.diagonal().sqrt()
    live = lengths > 0  # A dead unit's functions are 0 everywhere.
    lengths = lengths[live, None]
    scaled, target = gram[live][:, live] / (lengths * lengths.T), cross[live] / lengths
    scaled.diagonal().add_(ridge)

    factor, failed = torch.linalg.cholesky_ex(scaled)
    if failed or factor.diagonal().min() ** 2 < 100 * len(scaled) * _EPSILON:
        solution = torch.linalg.pinv(scaled, hermitian=True) @ target
    else:
        solution = torch.cholesky_solve(target, factor)
    return torch.zeros_like(cross).index_put_((live,), solution / lengths)


def leading_directions(a: Tensor, gram: Tensor, rank: int, truncation: str) -> Tensor:
    """V such that A ≈ (AV)Vᵀ: the leading right singular vectors of A (eq. 10), or of Φ(X)A."""
    if truncation == "svd":
        return torch.linalg.svd(a, full_matrices=False).Vh[:rank].T
    return torch.linalg.eigh(a.T @ gram @ a).eigenvectors.flip(1)[:, :rank]


@torch.no_grad()
def fit_block(shape: Shape, moments: dict[str, Tensor], truncation: str) -> tuple[KoopmanBlock, float]:
    """The block, and the ridge that it took to make it work in float32: usually none."""
    size, scale, probes = shape.functions, float(moments["scale"]), moments["probes"]
    gram, cross = moments["gram"][:size, :size], moments["cross"][:size]
    block, exact_dictionary = KoopmanBlock(shape, scale).to(probes), stored_dictionary(shape, moments)
    block.dictionary.load_state_dict(exact_dictionary.state_dict())
    phi = lift(exact_dictionary, probes)

    # Nearly equal functions get huge coefficients that cancel in float64, but not in float32.
    for ridge in _RIDGES:
        left = a = least_squares(gram, cross, ridge)
        if isinstance(block.right, nn.Linear):
            v = leading_directions(a, gram, shape.left_width, truncation)
            left, a = a @ v, a @ v @ v.T
            block.right.weight.copy_(v)
        block.left.bias.copy_(left[0])
        block.left.weight.copy_(left[1:].T)
        exact = phi @ a  # eq. 9
        if (block(probes) - exact).norm() <= _FLOAT32_TOLERANCE * exact.norm():
            return block, ridge
    raise Diverged("the fit does not survive rounding to float32. Try a larger epsilon or a lower degree.")
