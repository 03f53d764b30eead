"""What every method promises, on an MLP, an MLP with BatchNorm, and a residual CNN."""

import functools
import json
from types import SimpleNamespace

import pytest
import torch
from safetensors.torch import load_file
from torch import nn

from search_spaces.methods.registry import SETTINGS
from tests.support.helpers import (
    BN_MLP,
    CNN,
    FIVE,
    MLP,
    exhaustive_unless,
    files_beside,
    load_model,
    make_task,
    recovery_for,
    run_trial,
)
from trainables.methods.registry import METHODS, make_method

BUDGET = 0.45
MODELS = {"mlp": MLP, "bn-mlp": BN_MLP, "cnn": CNN}
# Slimming ranks by BatchNorm, which these have behind every layer.
NORMALISED = {"mlp": MLP | {"batch_norm": True}, "cnn": {"name": "cnn", "channels": [12, 16], "head": []}}
VARIANTS = {name: (name, {}) for name in METHODS} | {
    "edmd": ("edmd", {"rank": 4}),
    "edmd-svd": ("edmd", {"rank": 4, "truncation": "svd"}),
    "spectral-post": ("spectral", {"protocol": "post"}),
    "koopman-early": ("koopman", {"epoch": 1}),
    "magnitude-layer": ("magnitude", {"epoch": 2, "scope": "layer", "finish_training": False}),
    "l1-global": ("l1", {"scope": "global"}),
    "random-mask": ("random", {"kind": "mask"}),
    "koopman-gradient": ("koopman", {"score": "gradient", "scope": "layer"}),
    "spline-global": ("spline", {"scope": "global", "merge": True}),
    "spline-early-bird": ("spline", {"early_bird": True, "threshold": 0.5}),
    "spectral-dense": ("spectral", {"init": "dense", "l1": 0.001}),
    "hgnp-scoring": ("hgnp", {"penalty_in": "scoring"}),
    "hgnp-hybrid": ("hgnp", {"penalty_in": "training", "switch_keep": 0.7}),
    "lottery": ("magnitude", {"rewind": True}),
    "snip": ("gradient", {"epoch": 0}),
    "gradient-alone": ("gradient", {"times_weight": False}),
    "scratch-layerwise": ("scratch", {"init": "layerwise", "pretrain_steps": 10}),
    "slimming-layer": ("slimming", {"scope": "layer", "l1": 0.01}),
    "obs-mask": ("obs", {"kind": "mask"}),
    "obs-alone": ("obs", {"scope": "layer", "refit": False}),
}
VARIANTS |= {
    f"{variant}-recovered": (
        method,
        values | recovery_for(method),
    )
    for variant, (method, values) in VARIANTS.items()
    if variant
    in FIVE | {"l1", "slimming", "sfp", "spectral-post", "koopman-early", "random-mask", "spline-early-bird"}
}
VARIANTS |= {
    f"{variant}-factorized": (method, values | recovery_for(method) | {"factorize": True})
    for variant, (method, values) in VARIANTS.items()
    if variant in FIVE - {"koopman"} | {"obs", "slimming", "spectral-post", "spline-early-bird"}
} | {"l1-factorized": ("l1", {"factorize": True}), "lowrank-alone": ("lowrank", {"refit": False})}
# No budget sizes these dictionaries. They fit one or they do not.
UNSOLVED = {
    "edmd-monomial": ("edmd", {"dictionary": "monomial", "degree": 1, "rank": 4}),
    "edmd-tensor-train": ("edmd", {"dictionary": "tensor_train", "degree": 1, "max_tt_rank": 2}),
}
OF_THE_FIVE = FIVE | {f"{method}-recovered" for method in FIVE}
IN_CI = {"bn-mlp": {*VARIANTS, *UNSOLVED}, "cnn": OF_THE_FIVE | {*METHODS}, "mlp": OF_THE_FIVE}
# Momentum and weight decay are what a mask has to hold against.
TRAIN = {"epochs": 3, "batch_size": 64, "lr": 0.05, "weight_decay": 1e-3}


def study_for(variant, model):
    return {
        "model": NORMALISED.get(model, BN_MLP) if variant.startswith("slimming") else MODELS[model],
        "train": TRAIN | {"epochs": 5} if variant.startswith("spline-early-bird") else TRAIN,
    }


def task_for(model, variant, finetune=1, size="params"):
    """Without fine-tuning there are no diagnostics either, so a comparison shows that they change nothing."""
    return _task(
        json.dumps(
            study_for(variant, model) | {"finetune": finetune, "size": size, "diagnostics": finetune > 0}
        )
    )


@functools.cache
def _task(changes):
    return make_task(**json.loads(changes))


def weights_in(path):
    return {
        name: value
        for name, value in load_file(path).items()
        if not name.endswith(("_mean", "_var", "_tracked"))
    }


def macs_by_hand(model, x, masked):
    total = 0

    def count(layer, _, output):
        nonlocal total
        if isinstance(layer, nn.Linear | nn.Conv2d):
            weights = int((layer.weight != 0).sum()) if masked else layer.weight.numel()
            total += weights * output[0, 0].numel()
        elif hasattr(layer, "centres"):
            total += layer.centres.numel()
        elif hasattr(layer, "cores"):
            total += sum(core.numel() for core in layer.cores)

    hooks = [layer.register_forward_hook(count) for layer in model.modules()]
    model(x[:1])
    for hook in hooks:
        hook.remove()
    return total


@pytest.fixture(
    scope="module",
    params=[
        exhaustive_unless(variant in IN_CI[model], (variant, model))
        for variant in VARIANTS | UNSOLVED
        for model in MODELS
    ],
    ids=lambda param: "/".join(param),
)
def case(request, tmp_path_factory):
    (variant, model), folder = request.param, tmp_path_factory.mktemp("contract")
    method, values = (VARIANTS | UNSOLVED)[variant]
    outcome = run_trial(task_for(model, variant), method, values, BUDGET, folder / "tuned")
    untuned = run_trial(task_for(model, variant, finetune=0), method, values, BUDGET, folder / "untuned")
    assert (outcome.status, untuned.status) == ("complete", "complete"), outcome.message
    return SimpleNamespace(
        variant=variant,
        method=method,
        values=values,
        masked=values.get("kind", SETTINGS[method].produces) == "mask",
        name=model,
        task=task_for(model, variant),
        outcome=outcome,
        untuned=untuned,
        folder=folder,
        dense_params=sum(p.numel() for p in task_for(model, variant).initial_model(0).parameters()),
    )


def test_every_method_with_settings_is_registered():
    assert list(METHODS) == list(SETTINGS)


def test_the_budget_is_met_and_not_wasted(case):
    params, allowed = case.outcome.figures["params"], int(BUDGET * case.dense_params)
    # No unit of these models, and no centre, costs more than 8% of the whole.
    assert params <= allowed
    assert case.variant in UNSOLVED or params >= allowed - (0 if case.masked else 0.08 * case.dense_params)


def test_reported_sizes_equal_an_independent_count(case):
    figures, path = case.outcome.figures, case.folder / "tuned"
    params = sum(int((w != 0).sum()) if case.masked else w.numel() for w in weights_in(path).values())
    model, x = load_model(path), case.task.data.example()
    assert figures["params"] == params
    assert figures["keep"] == params / case.dense_params
    assert figures["macs"] == macs_by_hand(model, x, case.masked)
    assert figures["executed_macs"] == macs_by_hand(model, x, masked=False)
    assert figures["bytes"] == path.stat().st_size


def test_structured_models_really_shrink_and_masked_ones_keep_their_shape(case):
    stored = sum(weight.numel() for weight in weights_in(case.folder / "tuned").values())
    dense_macs = macs_by_hand(case.task.initial_model(0).eval(), case.task.data.example(), masked=False)
    if case.masked:
        assert (stored, case.outcome.figures["executed_macs"]) == (case.dense_params, dense_macs)
    else:
        assert stored <= BUDGET * case.dense_params
        assert case.outcome.figures["executed_macs"] < dense_macs


def test_masks_survive_training(case):
    masks = make_method(case.method, case.values, case.task, 0, BUDGET).prune().masks
    assert bool(masks) == case.masked
    weights = weights_in(case.folder / "tuned")
    for name, mask in masks.items():
        assert torch.equal(weights[name] != 0, mask.bool()), name


def test_every_remaining_trainable_layer_learns(case):
    before, after = weights_in(case.folder / "untuned"), weights_in(case.folder / "tuned")
    assert before.keys() == after.keys()
    gain = case.outcome.history[-1].val_score - case.outcome.figures["pruned_score"]
    went_back = "as it was before" in case.outcome.message
    assert gain == 0 or went_back == (gain < 0)
    if went_back:
        assert (case.folder / "tuned").read_bytes() == (case.folder / "untuned").read_bytes()
        return
    for name, parameter in load_model(case.folder / "tuned").named_parameters():
        if ".dictionary." in name:
            assert not parameter.requires_grad and torch.equal(before[name], after[name])
        elif name.removesuffix(".1.bias") in case.task.norm_after:
            assert parameter.requires_grad  # BatchNorm takes a second factor's bias away, with its gradient.
        elif after[name].any():  # A bias may be masked as a whole.
            # Weight decay alone would move a weight too, but only along itself.
            moved = after[name] - before[name] * (after[name].norm() / before[name].norm().clamp_min(1e-30))
            assert parameter.requires_grad and not torch.equal(before[name], after[name]), name
            assert moved.abs().max() > 1e-6 or after[name].count_nonzero() == 1, name
        else:
            assert name.endswith("bias"), name


def test_the_same_seed_gives_the_same_result_with_a_cold_cache(case, tmp_path):
    torch.manual_seed(12345)  # What ran before must not matter.
    task = make_task(tmp_path, **study_for(case.variant, case.name), diagnostics=False)
    again = run_trial(task, case.method, case.values, BUDGET, tmp_path / "again")
    assert again.history == case.outcome.history
    assert (tmp_path / "again").read_bytes() == (case.folder / "tuned").read_bytes()


def test_a_reloaded_model_gives_the_reported_accuracy(case):
    model, data = load_model(case.folder / "tuned"), case.task.data
    for split, name in ((data.val, "val_accuracy"), (data.test, "test_accuracy")):
        inputs = (torch.tensor(split.inputs).float() - split.mean) / split.std
        assert (model(inputs).argmax(1).numpy() == split.targets).mean() == case.outcome.figures[name]
    right = model(inputs).argmax(1).numpy() == data.test.targets
    assert files_beside(case.folder / "tuned").read_sample_scores() == right.tolist()
    assert case.outcome.figures["pruned_accuracy"] == case.untuned.figures["val_accuracy"]


def test_diagnostics_are_data_that_can_be_drawn(case):
    from analysis import draw_diagnostics  # The CUDA tests import this module, and must do without Optuna.

    diagnostics = files_beside(case.folder / "tuned").read_diagnostics()
    assert bool(diagnostics) == (case.method in FIVE | {"taylor"})
    assert "NaN" not in json.dumps(diagnostics)
    if case.variant == case.method:
        pictures = draw_diagnostics(diagnostics)
        assert pictures.keys() == {name for name, data in diagnostics.items() if isinstance(data, dict)}
        assert all("</svg>" in svg for svg in pictures.values())


@pytest.mark.parametrize("method", METHODS)
def test_an_ignored_layer_keeps_all_its_units_and_weights(method, tmp_path):
    study = study_for(method, "mlp")
    task = make_task(model=study["model"] | {"ignore": ["fc1"]}, train=TRAIN, diagnostics=False)
    outcome = run_trial(task, *VARIANTS[method], 0.8, tmp_path / "model")
    assert outcome.figures["keep"] <= 0.8
    assert load_model(tmp_path / "model").fc1.weight.count_nonzero() == 24 * 64


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_smaller_budget_never_gives_a_larger_model_or_an_empty_layer(variant, tmp_path):
    (method, values), sizes = VARIANTS[variant], []
    for budget in (0.9, 0.5, 0.25, 0.06):
        outcome = run_trial(task_for("mlp", variant, finetune=0), method, values, budget, tmp_path / "model")
        if outcome.status != "infeasible":
            sizes.append(outcome.figures["keep"])
            assert all(
                w.any() for name, w in weights_in(tmp_path / "model").items() if name.endswith("weight")
            )
    assert len(sizes) >= 3 and sizes == sorted(sizes, reverse=True)


@pytest.mark.parametrize("method", METHODS)
def test_an_impossible_budget_is_infeasible_before_any_training(method, tmp_path):
    outcome = run_trial(task_for("cnn", method), method, {}, 0.001, tmp_path / "model")
    assert (outcome.status, outcome.history) == ("infeasible", [])
    assert "more than 0.001" in outcome.message


@pytest.mark.parametrize("method", METHODS)
def test_a_budget_in_macs(method, tmp_path):
    task = task_for("mlp" if method == "edmd" else "cnn", method, finetune=0, size="macs")
    outcome = run_trial(task, *VARIANTS[method], 0.5, tmp_path / "model")
    x, masked = task.data.example(), SETTINGS[method].produces == "mask"
    share = macs_by_hand(load_model(tmp_path / "model"), x, masked) / macs_by_hand(
        task.initial_model(0).eval(), x, False
    )
    assert 0.3 < share == outcome.figures["size"] <= 0.5


@pytest.mark.parametrize("method", METHODS)
def test_a_budget_in_units(method, tmp_path):
    outcome = run_trial(
        task_for("mlp", method, finetune=0, size="units"), method, {}, 0.5, tmp_path / "model"
    )
    if method in ("edmd", "lowrank") or SETTINGS[method].produces == "mask":
        assert outcome.status == "not_applicable"
    else:
        model = load_model(tmp_path / "model")
        assert model.fc1.out_features + model.fc2.out_features + model.fc3.out_features == 30
