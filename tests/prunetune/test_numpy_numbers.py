"""The numbers of NumPy and torch mean what Python's own do."""

import numpy as np
import pytest
import torch
from torch import nn

import prunetune
from search_spaces.reading.study_file import read_study, study_text

KINDS = [
    (np.float32, np.int64, np.bool_, np.array),
    (np.float64, np.uint8, np.array, list),
    (torch.tensor, torch.tensor, torch.tensor, torch.tensor),
]
PLAIN = (float, int, bool, list)


@pytest.mark.parametrize("kinds", KINDS)
def test_in_a_study(kinds):
    def text(real, whole, flag, listed):
        study = {
            "model": {"name": "mlp", "hidden": listed([8, 4]), "bias": flag(False)},
            "data": {"name": "digits", "val_fraction": real(0.3), "classes": listed([*range(10)])},
            "budgets": real(0.7),
            "seeds": listed([3, 1]),
            "train": {"epochs": whole(2), "lr": real(0.01)},
            "finetune": whole(1),
            "methods": {"spline": {"rho": {"low": real(0.1), "high": real(0.3)}, "merge": flag(True)}},
            "resources": {"gpu": whole(0)},
        }
        return study_text(read_study(study)), study_text(prunetune.Study(**study))

    assert text(*kinds) == text(*PLAIN)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kinds", KINDS)
def test_in_prune(kinds):
    model, x = nn.Sequential(nn.Linear(4, 30), nn.ReLU(), nn.Linear(30, 3)), torch.randn(32, 4)

    def summary(real, whole, flag, _):
        options = {"seed": whole(3), "finetune": whole(1), "round_to": whole(2), "refit": flag(False)}
        return prunetune.summarize(prunetune.prune(model, "spline", real(0.7), x, rho=real(0.1), **options))

    assert summary(*kinds) == summary(*PLAIN)
