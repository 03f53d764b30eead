"""A user's objective and method, as the program of format 2 names them."""

import torch
from torch.nn import functional

import prunetune


class Mistakes(prunetune.Objective):
    metric, higher_is_better, percent, outputs = "mistakes", False, True, 10

    def loss(self, outputs, targets):
        return functional.cross_entropy(outputs, targets)

    def predict(self, outputs):
        return outputs.argmax(dim=1)

    def score(self, predictions, targets):
        return (predictions != targets).float().mean()

    def distillation_loss(self, outputs, teacher_outputs):
        return functional.mse_loss(outputs, teacher_outputs)


class Rescaled(prunetune.UnitMethod):
    def score(self, model, layer):
        (gradient,) = torch.autograd.grad(self.loss(model, *next(self.batches(samples=64))), layer.weight)
        return (gradient * layer.weight).abs().flatten(1).sum(dim=1)

    def update_weights(self, model, kept):
        for name, stays in kept.items():
            model.get_submodule(name).weight.data /= stays.float().mean()
