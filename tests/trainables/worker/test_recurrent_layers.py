"""cuDNN's RNNs have a gradient only in training mode, and no second one."""

import pytest
import torch
from torch.overrides import TorchFunctionMode

from tests.support.helpers import FIVE, recovery_for, run_trial, task_from
from tests.trainables.worker.test_devices import needs_cuda

OWN_CODE = """
import prunetune, torch
from torch import nn

class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.before = nn.Sequential(nn.Linear(32, 24), nn.ReLU(), nn.Linear(24, 6))
        self.gru = nn.GRU(6, 6, batch_first=True)
        hidden = nn.Linear(6, 64), nn.ReLU(), nn.Linear(64, 32), nn.ReLU()
        self.after = nn.Sequential(*hidden, nn.Linear(32, 10))

    def forward(self, x):
        return self.after(self.gru(self.before(x.reshape(-1, 2, 32)))[0][:, -1])

class ByGradient(prunetune.UnitMethod):
    def score(self, model, layer):
        loss = self.loss(model, *next(self.batches(16)))
        gradients = dict(zip(model.parameters(), torch.autograd.grad(loss, [*model.parameters()])))
        return gradients[layer.weight].norm(dim=1)
"""
CASES = {name: (name, recovery_for(name)) for name in sorted(FIVE | {"obs", "taylor", "gradient", "thinet"})}
CASES |= {"edmd": ("edmd", {"rank": 4, "refit": True}), "hgnp": ("hgnp", {"bound": 0, "refit": True})}
CASES |= {"scratch": ("scratch", {"init": "layerwise", "pretrain_steps": 2}), "own": ("own", {})}


class AsCudnn(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if func in (torch.lstm, torch.gru) and torch.backends.cudnn.enabled and result[0].requires_grad:
            *_, training, _bidirectional, _batch_first = args

            def refuse(_):
                if not training:
                    raise RuntimeError("cudnn RNN backward can only be called in training mode")
                if torch.is_grad_enabled():
                    raise RuntimeError("cuDNN RNNs have no second derivative")

            result[0].register_hook(refuse)
        return result


@pytest.fixture(scope="module")
def recurrent(tmp_path_factory):
    """The task, and the reference to the user's own method."""
    (file := tmp_path_factory.mktemp("own") / "recurrent.py").write_text(OWN_CODE)
    model, own = {"factory": f"{file}:Recurrent"}, f"{file}:ByGradient"
    train = {"epochs": 1, "batch_size": 350, "optimizer": "adam"}
    return task_from(model=model, train=train, calibration=64, methods={"own": {"method": own}}), own


def test_the_stand_in_refuses_what_cudnn_refuses():
    with AsCudnn(), pytest.raises(RuntimeError, match="only be called in training mode"):
        torch.nn.LSTM(2, 2).eval()(torch.ones(1, 1, 2))[0].sum().backward()


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda)])
@pytest.mark.parametrize("case", CASES)
def test_each_method_scores_a_recurrent_model(case, device, recurrent, tmp_path):
    (task, own), (method, values) = recurrent, CASES[case]
    with AsCudnn():
        outcome = run_trial(
            task.on(torch.device(device)),
            own if method == "own" else method,
            values,
            0.85,
            tmp_path / "model",
        )
    assert outcome.status == "complete" and "no diagnostics" not in outcome.message, outcome.message
    assert torch.backends.cudnn.enabled
