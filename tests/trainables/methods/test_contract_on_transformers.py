"""What every method promises on a model for texts, and how each one treats heads, tokens and padding."""

import json

import numpy as np
import pytest
import torch
from torch import nn

import prunetune
from analysis import draw_diagnostics
from orchestrator.search.plan import make_plan
from search_spaces.reading.study_file import read_study
from tests.support import tiny_transformers
from tests.support.helpers import (
    FIVE,
    files_beside,
    load_model,
    loss_with,
    recovery_for,
    run_trial,
    task_from,
)
from tests.support.tiny_transformers import (
    HEADS,
    HIDDEN,
    WIDTH,
    Encoder,
    encoded,
    hugging_face,
    reviews,
    text_study,
    timm_vit,
)
from trainables.export.writing import write_checked
from trainables.methods.edmd.block import TokenBlock
from trainables.methods.hgnp.curvature import top_block
from trainables.methods.hgnp.rounds import sensitivities
from trainables.methods.registry import METHODS, make_method
from trainables.methods.spline.partition import distance, partition_code

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BUDGET = 0.6
MASKS = {"koopman", "magnitude", "gradient", "layer_shuffle"}
RECOVERED = sorted(FIVE | {"l1", "taylor", "random"})
SIZE = WIDTH // HEADS


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    study = text_study(tmp_path_factory.mktemp("texts"), finetune={"epochs": 1, "distill": 0.5}, effort="own")
    study["data"]["val_fraction"] = 0.1  # So that the held-out file is the test set, whole.
    return task_from(study)


def layers_of(model):
    return model.distilbert.transformer.layer


@pytest.mark.parametrize(
    ("method", "recovered"), [*((name, False) for name in METHODS), *((name, True) for name in RECOVERED)]
)
def test_the_stored_model_fits_and_gives_the_reported_score(task, method, recovered, tmp_path):
    outcome = run_trial(task, method, recovery_for(method) if recovered else {}, BUDGET, tmp_path / "model")
    if method == "slimming":
        assert outcome.status == "not_applicable" and "BatchNorm" in outcome.message
        return
    assert outcome.status == "complete" and "no diagnostics" not in outcome.message, outcome.message
    assert "not refitted" not in outcome.message
    model, (texts, labels) = load_model(tmp_path / "model"), reviews(80, seed=1)
    with torch.no_grad():
        right = [
            int(model(**encoded([text])).argmax()) == label for text, label in zip(texts, labels, strict=True)
        ]
    assert outcome.figures["test_accuracy"] == np.mean(right) > (0.9 if recovered else 0.4)
    assert files_beside(tmp_path / "model").read_sample_scores() == right  # In the file's order.
    assert BUDGET - 0.06 < outcome.figures["size"] <= BUDGET
    if method in MASKS:
        assert all((layer.attention.k_lin.weight == 0).any() for layer in layers_of(model))
    diagnostics = files_beside(tmp_path / "model").read_diagnostics()
    assert "NaN" not in json.dumps(diagnostics)
    if method in FIVE - {"spline"}:  # Its pictures are of the dense model's training, and there is none.
        assert draw_diagnostics(diagnostics)


@pytest.mark.parametrize("method", ["spline", "hgnp", "spectral", "l1", "taylor", "random", "obs"])
def test_heads_and_feed_forward_units_both_go(task, method, tmp_path):
    widths = run_trial(task, method, {}, 0.25, tmp_path / "model").widths
    assert min(width for name, width in widths.items() if "q_lin" in name) < WIDTH
    assert min(width for name, width in widths.items() if "lin1" in name) < HIDDEN


@pytest.mark.parametrize(
    ("method", "planted"),
    [
        ("spline", "twin"),
        ("obs", "twin"),
        ("l1", "faint"),
        ("spectral", "faint"),
        ("taylor", "faint"),
        ("hgnp", "faint"),
    ],
)
@torch.no_grad()
def test_a_head_that_adds_nothing_goes_first(method, planted):
    model = hugging_face("distilbert", dropout=0, attention_dropout=0)
    attention, (texts, labels) = layers_of(model)[0].attention, reviews(96)
    for layer in (attention.q_lin, attention.k_lin, attention.v_lin):
        layer.weight[2 * SIZE : 3 * SIZE] = layer.weight[:SIZE] * (0.99 if planted == "twin" else 1e-3)
    others = [
        name for name, _ in model.named_modules() if name.endswith(("ffn", "1.attention", "pre_classifier"))
    ]
    data, frozen = encoded(texts) | {"labels": torch.tensor(labels)}, {"lr": 1e-9}
    small = prunetune.prune(model, method, 0.99, data, ignore=others, train=frozen, method_epochs=1)
    rows = layers_of(small)[0].attention.q_lin.weight.view(HEADS - 1, -1)
    nearest = torch.cdist(rows, attention.q_lin.weight.view(HEADS, -1)).argmin(dim=1).tolist()
    assert nearest == [0, 1, 3] or (planted, sorted(nearest)) == ("twin", [1, 2, 3])


def test_padding_moves_no_score(task):
    model, (inputs, labels) = task.initial_model(0).eval(), task.data.train.take(np.arange(16))
    longer = {name: torch.nn.functional.pad(each, (0, 9)) for name, each in inputs.items()}
    longer["input_ids"] = longer["input_ids"].where(longer["attention_mask"] == 1, 7)
    plain, padded = (
        sensitivities(model, task.groups, loss_with(), (each, labels)) for each in (inputs, longer)
    )
    assert torch.allclose(torch.cat(plain), torch.cat(padded), atol=1e-6)
    assert distance(partition_code(model, inputs), partition_code(model, longer)) < 1e-3

    layer, (a, g) = torch.nn.Linear(5, 5), torch.randn(2, 4, 7, 5)
    g[:, 3:] = 0
    blocks = [(torch.manual_seed(0), top_block(layer, a[:, :n], g[:, :n], None))[1] for n in (3, 7)]
    assert blocks[0].eigenvalue == pytest.approx(blocks[1].eigenvalue)


@pytest.mark.parametrize(("budget", "replaced"), [(0.9, [1]), (0.6, [0, 1])])
def test_edmd_replaces_as_many_feed_forward_blocks_as_the_budget_needs(task, budget, replaced):
    model = make_method("edmd", {}, task, 0, budget).prune().model
    assert [
        n for n, layer in enumerate(layers_of(model)) if isinstance(layer.ffn.lin2, TokenBlock)
    ] == replaced


@torch.no_grad()
def test_edmd_is_the_least_squares_fit_on_the_real_tokens_of_the_right_samples(task):
    dense, seen, pairs = task.initial_model(0).eval(), [], []
    layers_of(dense)[0].ffn.register_forward_hook(lambda _, x, y: seen.append((x[0][0], y[0])))
    for row in range(len(task.data.train)):
        inputs, label = task.data.train.take(np.array([row]))
        pairs += [seen[-1]] if dense(**inputs).argmax() == label else []
    x, y = (torch.cat(each).double() for each in zip(*pairs, strict=True))
    phi = torch.nn.functional.pad(x, (1, 0), value=1)
    wanted = phi @ torch.linalg.lstsq(phi, y, rcond=1e-7, driver="gelsd").solution
    span = "distilbert.transformer.layer.0.ffn.lin1:distilbert.transformer.layer.0.ffn.lin2"
    model = make_method("edmd", {"span": span, "dictionary_size": WIDTH + 1}, task, 0, None).prune().model
    assert (layers_of(model.eval())[0].ffn(x[None].float())[0] - wanted).norm() < 2e-3 * wanted.norm()


@pytest.mark.parametrize("build", [Encoder, timm_vit])
@pytest.mark.parametrize("dictionary", ["rbf", "monomial", "tensor_train"])
def test_edmd_needs_no_module_for_the_activation(build, dictionary):
    inputs = encoded(reviews(64)[0]) if build is Encoder else torch.randn(64, 3, 16, 16)
    settings = {"dictionary": dictionary, "degree": 1, "max_tt_rank": 2}
    small = prunetune.prune(build().eval(), "edmd", 0.75, inputs, size="macs", **settings)
    with torch.no_grad():
        outputs = small(**inputs) if build is Encoder else small(inputs)
    assert outputs.isfinite().all() and any(isinstance(layer, TokenBlock) for layer in small.modules())


@pytest.mark.parametrize("method", ["obs", "edmd", "koopman"])
@pytest.mark.parametrize(
    ("network", "data"),
    [("Encoder", "token_data"), pytest.param("torchvision_vit", "image_data", marks=pytest.mark.exhaustive)],
)
def test_a_model_with_pytorchs_attention_is_stored_and_exported(network, data, method, tmp_path):
    model, data = ({"factory": f"{tiny_transformers.__file__}:{name}"} for name in (network, data))
    task = task_from(
        model=model, data=data, train={"epochs": 1, "optimizer": "adam"}, finetune=0, size="macs"
    )
    outcome = run_trial(task, method, {}, 0.3 if method == "obs" else 0.7, tmp_path / "model")
    assert outcome.status == "complete", outcome.message
    stored = load_model(tmp_path / "model")
    assert task.objective.evaluate(stored, task.data.test)["score"] == outcome.figures["test_score"]
    assert any(isinstance(layer, nn.MultiheadAttention) for layer in stored.modules()) == (
        method == "koopman"
    )
    if method != "koopman":
        write_checked(
            stored, task.data.example(), tmp_path / "file", ".onnx", free_length=task.data.has_free_length
        )


def test_embeddings_that_rule_out_a_budget_are_named(tmp_path):
    study = text_study(tmp_path, size="params", budgets=[0.5, 0.1])
    (note,) = (each for each in task_from(study).notes if "embeddings alone" in each)
    assert "budget of 0.1" in note and "`size: macs`" in note
    with pytest.raises(prunetune.InputError, match=r"embeddings alone.*size: macs"):
        prunetune.prune(hugging_face("bert"), "l1", 0.1, encoded(reviews(8)[0]))


def test_the_plan_rules_out_a_budget_below_what_edmd_must_keep(tmp_path):
    plan = make_plan(read_study(text_study(tmp_path, budgets=[0.6, 0.3], methods=["edmd"])))
    possible, impossible = (cell.ruled_out for cell in plan.cells)
    assert possible is None and impossible.status == "infeasible" and "more than 0.3" in impossible.message


def test_the_note_says_that_the_layers_between_the_blocks_still_shrink(task):
    assert task.groups
    (note,) = (each for each in task.notes if "keep all their units" in each)
    assert "out_lin" in note and note.endswith("They still shrink, by losing inputs.")
