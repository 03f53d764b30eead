"""A method of your own: remove the units whose outputs vary least."""

import torch

import prunetune


class Spread(prunetune.UnitMethod):
    class Settings(prunetune.Settings):  # A study can fix or search each of these.
        power: float = 2.0
        samples: int = 256

    @torch.no_grad()
    def score(self, model, layer):
        """One number for each of the layer's units. The lowest go first."""
        outputs = []
        with layer.register_forward_hook(lambda _, inputs, output: outputs.append(output.clone())):
            for inputs, _ in self.batches(self.settings.samples):
                model(inputs)
        by_unit = torch.cat(outputs).transpose(0, 1).flatten(1)
        return (by_unit - by_unit.mean(dim=1, keepdim=True)).abs().pow(self.settings.power).mean(dim=1)
