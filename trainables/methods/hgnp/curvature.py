"""The curvature penalty (eq. 2), without ever forming a K-FAC factor or the Hessian."""

from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from trainables.layers.finding import per_unit, tied_layers, unit_axis, weighted_layers
from trainables.layers.kinds.registry import Weighted, unit_rows, weighted_kind
from trainables.layers.tracing import watching
from trainables.methods.hgnp.elementary import thrice_differentiable
from trainables.objectives.base import TaskObjective
from trainables.outcome import NotApplicable
from trainables.runtime.batches import Batch
from trainables.runtime.devices import is_host
from trainables.training.losses import ForwardPass, Loss, Term

# The vectors move little from batch to batch, so one power step keeps up once they have been found.
_COLD_STEPS = 20
_TINY = 1e-30


@dataclass(frozen=True)
class Block:
    """The top eigenpair of one layer's Ψ ⊗ Γ (eq. 4). Its vector is the outer product of these two."""

    eigenvalue: Tensor
    psi: Tensor  # Ψ's eigenvector, over one unit's weights and then its bias.
    gamma: Tensor  # Γ's eigenvector, over the units.


@dataclass
class _Seen:
    """One forward pass: each layer's input a and output s, and how often it ran."""

    layers: dict[str, Weighted]
    a: dict[str, Tensor]
    s: dict[str, Tensor]
    turns: Counter[str]

    def keep(self, name: str, received: Tensor, produced: Tensor) -> Tensor:
        self.a[name], self.s[name] = received, produced
        self.turns[name] += 1
        return produced.clone()  # An in-place activation must not overwrite s.


class CurvaturePenalty(Term):
    """μ max(0, vᵀHv − B). It remembers the last batch's vectors, to start the next power step from."""

    def __init__(self, mu: float, bound: float) -> None:
        self.mu, self.bound = mu, bound
        self.active = mu > 0
        self.blocks: dict[str, Block] = {}
        self._tied: set[str] | None = None
        self._seen: _Seen | None = None

    @property
    def needs_float32(self) -> bool:
        return self.active

    def forget(self) -> None:
        self.blocks = {}

    def state(self) -> dict[str, Tensor]:
        state: dict[str, Tensor] = {}
        for name, block in self.blocks.items():
            state |= {
                f"eigenvalue.{name}": block.eigenvalue,
                f"psi.{name}": block.psi,
                f"gamma.{name}": block.gamma,
            }
        return state

    def restore(self, state: dict[str, Tensor]) -> None:
        names = [key.removeprefix("psi.") for key in state if key.startswith("psi.")]
        self.blocks = {
            name: Block(state[f"eigenvalue.{name}"], state[f"psi.{name}"], state[f"gamma.{name}"])
            for name in names
        }

    def around(self, model: nn.Module) -> AbstractContextManager[object]:
        return self._watching(model) if self.active else nullcontext()

    def value(self, done: ForwardPass) -> Tensor | None:
        if not self.active:
            return None
        with _in_float32(done.model):
            curvature = self._curvature(done)
        if is_host(curvature.device) and curvature <= self.bound:
            return None  # It saves the third derivative. On a GPU, the comparison would be a second wait.
        return self.mu * (curvature - self.bound).relu()  # eq. 2

    def curvature_of(self, model: nn.Module, objective: TaskObjective, batch: Batch) -> Tensor:
        return self._curvature(Loss(objective, [self]).forward_pass(model, *batch))

    @contextmanager
    def _watching(self, model: nn.Module) -> Iterator[None]:
        if self._tied is None:
            self._tied = tied_layers(model)
        layers = {
            n: layer
            for n, layer in weighted_layers(model).items()
            if _has_block(layer) and n not in self._tied
        }
        self._seen = _Seen(layers, {}, {}, Counter())
        with _in_float32(model), watching(layers, self._seen.keep), thrice_differentiable():
            yield

    def _curvature(self, done: ForwardPass) -> Tensor:
        """vᵀHv, differentiable in the weights, with v held constant."""
        seen, self._seen = self._seen, None
        assert seen is not None
        layers, a = seen.layers, seen.a
        s = {name: value for name, value in seen.s.items() if seen.turns[name] == 1 and value.requires_grad}
        if not s:
            raise NotApplicable("no layer has a K-FAC block: all are frozen, grouped or shared. Use taylor.")
        gradients = torch.autograd.grad(
            done.loss, list(s.values()), create_graph=True, materialize_grads=True
        )
        g = dict(zip(s, gradients, strict=True))

        for name in s:
            self.blocks[name] = top_block(
                layers[name], a[name].detach(), g[name].detach(), self.blocks.get(name)
            )
        # Eq. 3: H is taken as block diagonal. This is the step's one wait for a GPU. Without it, every layer
        # would have to be differentiated in case it is the top one, at three times the products.
        top = [*s][int(torch.stack([self.blocks[name].eigenvalue for name in s]).argmax())]

        # s is linear in the layer's weights. A step along v moves it by `shift`, so vᵀHv = shiftᵀ C_ss shift.
        block = self.blocks[top]
        shift = _respond(layers[top], a[top], block.psi, s[top].shape) * per_unit(
            block.gamma, s[top], unit_axis(layers[top])
        )
        (bent,) = torch.autograd.grad(g[top], s[top], shift, create_graph=True)
        return (bent * shift).sum()


def _in_float32(model: nn.Module) -> AbstractContextManager[object]:
    """Turn autocast off, since three derivatives would leave nothing of bfloat16's eight bits."""
    kind = next(model.parameters()).device.type
    return torch.autocast(kind, enabled=False) if torch.is_autocast_enabled(kind) else nullcontext()


@torch.no_grad()
def top_block(layer: Weighted, a: Tensor, g: Tensor, last: Block | None) -> Block:
    """Power steps on Ψ = Σaaᵀ / (nT) and Γ = nΣggᵀ, for n samples, T positions and a mean loss."""
    samples, shape, counts = len(g), g.shape, None
    if unit_axis(layer) == -1 and g.dim() > 2:
        counts = g.any(dim=-1, keepdim=True)  # Padding does not reach the loss, and does not count.
    g = g.movedim(unit_axis(layer), -1).flatten(0, -2)
    positions = len(g) if counts is None else counts.sum().clamp_min(1)
    if last is None:
        psi = a.new_empty(unit_rows(layer)[0].numel() + (layer.bias is not None)).normal_()
        gamma, steps = g.new_empty(g.shape[1]).normal_(), _COLD_STEPS
    else:
        psi, gamma, steps = last.psi, last.gamma, 1
    for _ in range(steps):
        response = _respond(layer, a, psi, shape)
        psi, psi_value = _unit(
            _gather(layer, a, response if counts is None else response * counts) / positions, psi
        )
        gamma, gamma_value = _unit(samples * (g @ gamma) @ g, gamma)
    return Block(psi_value.double() * gamma_value.double(), psi, gamma)


def _unit(vector: Tensor, before: Tensor) -> tuple[Tensor, Tensor]:
    """A vector's direction and length. A layer with no gradient yet keeps the direction from `before`."""
    length = vector.norm()
    direction = vector.where(length > _TINY, before)
    return direction / direction.norm(), length


def _respond(layer: Weighted, a: Tensor, psi: Tensor, s_shape: torch.Size) -> Tensor:
    """aᵀψ at every sample and position: the output of a one-unit layer with weights ψ."""
    shape = unit_rows(layer)[:1].shape
    weight, bias = psi[: shape.numel()].view(shape), None if layer.bias is None else psi[-1:]
    return weighted_kind(layer).apply(layer, a, weight, bias, s_shape)


def _gather(layer: Weighted, a: Tensor, response: Tensor) -> Tensor:
    """Σ a · response, which is that one-unit layer's weight gradient."""
    weighted = weighted_kind(layer).weight_gradient(layer, a, unit_rows(layer)[:1].shape, response)
    return (
        weighted.flatten() if layer.bias is None else torch.cat([weighted.flatten(), response.sum().view(1)])
    )


def _has_block(layer: Weighted) -> bool:
    """False for a frozen layer, and for a grouped one, whose block is no single Kronecker product."""
    return layer.weight.requires_grad and getattr(layer, "groups", 1) == 1
