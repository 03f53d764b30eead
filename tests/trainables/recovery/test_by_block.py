"""The walk through the blocks, against the whole model run in one piece."""

import numpy as np
import pytest
import torch

from tests.support.helpers import task_from
from tests.support.language_models import language_study
from trainables.methods.registry import make_method
from trainables.recovery.by_block.walk import Walk
from trainables.recovery.calibration.quadratic_model import LayerError


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    return task_from(language_study(tmp_path_factory.mktemp("text"), "qwen2"))


def seen_by(model, names, tokens):
    """Each named layer's first input and its output, with a row for each token."""
    seen = {}
    hooks = [
        model.get_submodule(name).register_forward_hook(
            lambda _, x, y, name=name: seen.update({name: (x[0], y)})
        )
        for name in names
    ]
    logits = model(tokens)
    for hook in hooks:
        hook.remove()
    return logits, seen


def rows(values):
    return values.detach().flatten(0, 1).double()


def test_the_score_is_that_of_one_pass_and_each_window_has_its_share(task):
    model, test = task.initial_model(0), task.data.test
    tokens = torch.from_numpy(test.inputs).long()
    losses = (
        -model(tokens)
        .log_softmax(-1)[:, :-1]
        .gather(2, tokens[:, 1:, None])
        .mean(dim=(1, 2))
        .detach()
        .numpy()
    )
    scores, by_window = task.objective.evaluate_by_sample(model, test)
    assert scores["score"] == pytest.approx(np.exp(losses.mean()), rel=1e-5)
    without_each = np.exp((losses.sum() - losses) / (len(losses) - 1))  # The jackknife has the same spread.
    assert by_window.std() == pytest.approx((len(losses) - 1) * without_each.std(), rel=0.02)


def test_h_weighs_each_token_by_its_stream(task):
    model, block = task.initial_model(0), "model.layers.2"
    names = [block, f"{block}.post_attention_layernorm", f"{block}.mlp.up_proj", f"{block}.mlp.down_proj"]
    _, seen = seen_by(model, names, torch.cat(Walk(task, 0, model).batches))
    ends = torch.stack([rows(seen[names[0]][1]).norm(dim=1), rows(seen[names[1]][0]).norm(dim=1)])
    calibration = make_method("obs", {}, task, 0, 0.7).open_calibration()
    for name, weights in ((names[2], torch.ones_like(ends[0])), (names[3], ends.amax(0) ** -2)):
        x = rows(seen[name][0])
        wanted = x.T @ (x * weights[:, None]) / weights.sum()
        assert (LayerError.of(name, calibration).gram[0] - wanted).norm() < 1e-4 * wanted.norm()


def test_g_predicts_the_divergence_that_a_small_change_causes(task):
    model, name = task.initial_model(0), "model.layers.1.self_attn.v_proj"
    tokens, error = (
        torch.cat(Walk(task, 0, model).batches),
        LayerError.of(name, make_method("obs", {}, task, 0, 0.7).open_calibration()),
    )
    with torch.no_grad():
        before, generator = model(tokens), torch.Generator().manual_seed(0)
        model.get_submodule(name).register_forward_hook(
            lambda *call: call[2] + 0.01 * torch.randn(call[2].shape, generator=generator)
        )
        found = task.objective.divergence(model(tokens), before, 1)
    assert float(found) == pytest.approx(0.01**2 * float(error.sensitivity.sum()) / 2, rel=0.3)


@torch.no_grad()
def test_the_block_ahead_of_a_gap_is_the_least_squares_fit_to_the_stream_behind_it(task):
    values = {"dictionary": "hidden_units", "span": "model.layers.1:model.layers.2"}
    dense, small = task.initial_model(0), make_method("edmd", values, task, 0, None).prune().model
    tokens, first = torch.cat(Walk(task, 0, dense).batches), "model.layers.0"
    names = [
        f"{first}.post_attention_layernorm",
        f"{first}.mlp.down_proj",
        "model.layers.2.post_attention_layernorm",
        "model.layers.2",
    ]
    _, seen = seen_by(dense, names, tokens)
    stream, phi, ahead, wanted = (*(rows(seen[name][0]) for name in names[:3]), rows(seen[names[3]][1]))
    weights = torch.maximum(ahead.norm(dim=1), wanted.norm(dim=1))[:, None] ** -1
    best = torch.linalg.lstsq(phi * weights, (wanted - stream) * weights).solution

    def error(a):
        return float(((stream + phi @ a - wanted) * weights).square().sum())

    own, untouched = (each.get_parameter(f"{names[1]}.weight").T.double() for each in (small, dense))
    assert error(best) <= error(own) < 1.05 * error(best) < 0.7 * error(untouched)
