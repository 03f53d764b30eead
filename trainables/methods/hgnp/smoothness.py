"""Whether a task's loss has the three derivatives that the curvature penalty takes."""

from functools import lru_cache

import torch

from trainables.methods.hgnp.elementary import thrice_differentiable
from trainables.objectives.user_objective import OwnObjective
from trainables.runtime.memory import raise_if_out_of_memory
from trainables.runtime.nested import leaves
from trainables.task import Task
from trainables.training.losses import Loss


@lru_cache(maxsize=4)
@torch.enable_grad()
def missing_derivative(task: Task) -> str | None:
    """What PyTorch says of the first that it lacks. The user's own loss may lack one, as CTC does."""
    if not isinstance(task.objective, OwnObjective):
        return None
    inputs, targets = task.data.example_batch()
    with thrice_differentiable():
        done = Loss(task.objective).forward_pass(task.initial_model(seed=0).eval(), inputs, targets)
    value, variables = done.loss, [each for each in leaves(done.outputs) if each.requires_grad]
    try:
        for _ in range(3):
            if value.requires_grad:  # Otherwise this derivative and all higher ones are zero.
                parts = torch.autograd.grad(value, variables, create_graph=True, materialize_grads=True)
                value = torch.stack([part.square().sum() for part in parts]).sum()
    except RuntimeError as error:
        raise_if_out_of_memory(error)
        return str(error).splitlines()[0].rstrip(".")
    return None
