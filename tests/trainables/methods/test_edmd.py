import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from search_spaces.errors import InputError
from tests.support.helpers import CNN, MLP, accuracy, load_model, make_task, run_trial
from trainables.layers.counting import count_macs, count_params
from trainables.methods.edmd.block import KoopmanBlock, Shape
from trainables.methods.edmd.fit import least_squares
from trainables.methods.edmd.spans import candidate_spans
from trainables.methods.edmd.tensor_train import fit_tensor_train
from trainables.methods.registry import make_method
from trainables.training.dense import DenseRun

NARROW = {"name": "mlp", "hidden": [6, 12, 8], "activation": "tanh"}


@torch.no_grad()
def pairs_by_hand(task):
    """Into fc2 and out of act3, for the training samples that are classified correctly."""
    model = DenseRun(0).final(task).model.eval()
    inputs, labels = task.data.train.take(np.arange(len(task.data.train)))
    right = model(inputs).argmax(1) == labels
    return model[:3](inputs)[right].double().numpy(), model[:7](inputs)[right].double().numpy()


def dictionary_by_hand(x, block, degree=None):
    if degree:
        powers = [p for p in itertools.product(range(degree + 1), repeat=x.shape[1]) if sum(p) <= degree]
        return np.stack([(x**p).prod(axis=1) for p in powers], axis=1)
    centres = block.dictionary.centres.double().numpy()
    return np.hstack([np.ones((len(x), 1)), x, np.exp(-block.scale * ((x[:, None] - centres) ** 2).sum(2))])


def fitted(task, **values):
    pruned = make_method("edmd", values, task, 0, None).prune()
    block = pruned.model.fc2
    return pruned, block, lambda x: block(torch.tensor(x).float()).detach().numpy()


@pytest.mark.parametrize(
    ("model", "values"),
    [
        (MLP, {"dictionary_size": 70}),
        (MLP, {"dictionary_size": 40, "epsilon": 0.01}),
        (NARROW, {"dictionary": "monomial", "degree": 1}),
        (NARROW, {"dictionary": "monomial", "degree": 3}),
    ],
)
def test_the_fit_is_pinvs(model, values):
    task = make_task(model=model)
    x, y = pairs_by_hand(task)
    pruned, block, predict = fitted(task, **values)
    phi = dictionary_by_hand(x, block, values.get("degree"))
    assert (pruned.solved["span"], pruned.solved["dictionary_size"]) == ("fc2:act3", phi.shape[1])
    np.testing.assert_allclose(predict(x), phi @ np.linalg.pinv(phi) @ y, atol=1e-3)


def test_both_truncations_are_numpys_and_data_fits_better():
    task, errors = make_task(), {}
    x, y = pairs_by_hand(task)
    for truncation in ("svd", "data"):
        _, block, predict = fitted(task, dictionary_size=50, rank=3, truncation=truncation)
        phi = dictionary_by_hand(x, block)
        a = np.linalg.pinv(phi) @ y
        u, s, vh = np.linalg.svd(a if truncation == "svd" else phi @ a, full_matrices=False)
        low_rank = u[:, :3] * s[:3] @ vh[:3]
        np.testing.assert_allclose(predict(x), phi @ low_rank if truncation == "svd" else low_rank, atol=2e-3)
        errors[truncation] = np.linalg.norm(predict(x) - y)
    assert errors["data"] < errors["svd"]


@given(st.integers(0, 999), st.sampled_from(["regular", "dead unit", "twin units", "few samples"]))
def test_singular_dictionaries_predict_as_pinv_does(seed, flaw):
    generator = np.random.default_rng(seed)
    phi = generator.normal(size=(5 if flaw == "few samples" else 60, 8)) * generator.uniform(
        0.01, 100, size=8
    )
    phi[:, 3] = {"dead unit": 0, "twin units": 2 * phi[:, 2]}.get(flaw, phi[:, 3])
    y = generator.normal(size=(len(phi), 3))
    a = least_squares(torch.tensor(phi.T @ phi), torch.tensor(phi.T @ y)).numpy()
    np.testing.assert_allclose(phi @ a, phi @ np.linalg.pinv(phi) @ y, atol=1e-7)


def test_a_fit_that_float32_cannot_hold_is_damped_and_says_so():
    task = make_task(model=NARROW)
    x, y = pairs_by_hand(task)
    pruned, _, predict = fitted(task, dictionary_size=200, epsilon=1e-3)
    _, _, linear = fitted(task, dictionary_size=7)
    assert "ridge" in pruned.notes[0]
    assert np.linalg.norm(predict(x) - y) < np.linalg.norm(linear(x) - y)


def test_centres_are_training_inputs_and_a_prefix_of_one_order():
    task = make_task()
    small, large = (fitted(task, dictionary_size=size)[1].dictionary.centres for size in (40, 400))
    assert torch.equal(small, large[: len(small)])
    distances = torch.cdist(large.double(), torch.tensor(pairs_by_hand(task)[0]))
    assert distances.min(dim=1).values.max() < 1e-4
    stages = [make_method("edmd", {"dictionary_size": size}, task, 0, None).stages() for size in (30, 200)]
    assert stages[0] == stages[1]


@given(
    st.integers(1, 6),
    st.integers(1, 9),
    st.integers(0, 9),
    st.none() | st.integers(1, 3),
    st.none() | st.integers(1, 12),
)
def test_the_size_formula_is_the_yardsticks(inputs, outputs, centres, degree, rank):
    shape = Shape(inputs, outputs, 0 if degree else centres, degree, rank)
    block = KoopmanBlock(shape, 1.0)
    assert (shape.params, shape.macs) == (count_params(block), count_macs(block, torch.zeros(1, inputs)))
    assert shape.params <= shape.centres * inputs + shape.functions * outputs


@pytest.mark.parametrize(
    ("model", "budget", "span"),
    [
        (MLP, 0.9, "fc2:act3"),
        (MLP, 0.4, "fc1:act3"),
        ({"name": "mlp", "hidden": [40]}, 0.9, "fc1:act1"),
        (CNN, 0.9, "fc2:act2"),
    ],
)
def test_the_papers_span_is_widened_only_when_it_must_be(model, budget, span):
    assert make_method("edmd", {"rank": 4}, make_task(model=model), 0, budget).prune().solved["span"] == span


@pytest.mark.parametrize("model", [NARROW, CNN | {"head": [6, 12]}])
def test_monomials_can_be_fine_tuned_and_reloaded(model, tmp_path):
    task = make_task(
        model=model, train={"epochs": 8, "batch_size": 32, "lr": 0.03}, finetune={"epochs": 1, "lr": 0.003}
    )
    dense = run_trial(task, "dense", {}, None, tmp_path / "dense").figures["test_accuracy"]
    outcome = run_trial(task, "edmd", {"dictionary": "monomial", "degree": 3}, None, tmp_path / "model")
    inputs, labels = task.data.test.take(np.arange(len(task.data.test)))
    right = int((load_model(tmp_path / "model")(inputs).argmax(1) == labels).sum())
    assert right / len(labels) == outcome.figures["test_accuracy"] > dense - 0.05 > 0.5


def test_what_cannot_work_says_why(tmp_path):
    no_span = CNN | {"head": [], "ignore": ["stage1"]}  # The branch of stage2 halves its map.
    headless = run_trial(make_task(model=no_span), "edmd", {}, 0.5, tmp_path / "m")
    assert headless.status == "not_applicable"
    huge = run_trial(make_task(), "edmd", {"dictionary": "monomial", "degree": 9}, None, tmp_path / "m")
    assert huge.status == "infeasible" and "the limit is 8,192" in huge.message
    with pytest.raises(InputError, match="Did you mean 'act3'"):
        make_method("edmd", {"span": "fc1:acct3"}, make_task(), 0, None)


def kernel_regression(x, y, new, degree):
    """With k(x, y) = Π_d Σ_n (x_d y_d)ⁿ, on inputs scaled into [-1, 1]."""
    middle, reach = (x.max(0) + x.min(0)) / 2, (x.max(0) - x.min(0)) / 2

    def kernel(a, b):
        products = ((a - middle) / reach)[:, None] * ((b - middle) / reach)
        return sum(products**power for power in range(degree + 1)).prod(axis=2)

    return kernel(new, x) @ np.linalg.pinv(kernel(x, x), rcond=1e-12, hermitian=True) @ y


@given(st.integers(1, 5), st.integers(1, 3), st.integers(0, 999))
def test_an_untruncated_tensor_train_is_kernel_regression(inputs, degree, seed):
    generator = np.random.default_rng(seed)
    x, y, new = (
        generator.uniform(-30, 90, (40, inputs)),
        generator.normal(size=(40, 2)),
        generator.uniform(0, 60, (9, inputs)),
    )
    train = fit_tensor_train(torch.tensor(x), degree, max_rank=10_000, share=1)
    found = train(torch.tensor(new)) @ torch.linalg.pinv(train(torch.tensor(x))) @ torch.tensor(y)
    np.testing.assert_allclose(found, kernel_regression(x, y, new, degree), atol=1e-4, rtol=1e-4)


def test_the_tensor_train_block_is_kernel_regression_on_real_snapshots():
    task = make_task(model=NARROW)
    x, y = pairs_by_hand(task)
    _, _, predict = fitted(task, dictionary="tensor_train", degree=1, tt_share=1)
    np.testing.assert_allclose(predict(x), kernel_regression(x, y, x, 1), atol=1e-3)


def test_tensor_train_ranks_are_truncated_and_bounded():
    task = make_task(model=NARROW)
    (whole, _), (cut, _), (bounded, notes) = (
        (block.shape.tt_ranks, pruned.notes)
        for pruned, block, _ in (
            fitted(task, dictionary="tensor_train", degree=1, **values)
            for values in ({"tt_share": 1}, {"tt_share": 0.9}, {"max_tt_rank": 5})
        )
    )
    assert whole == [2, 4, 8, 16, 32, 64] and cut[-1] < 32 and bounded == [2, 4, 5, 5, 5, 5]
    assert "reached their bound of 5" in notes[0]


def test_a_tensor_train_of_many_inputs_does_not_overflow():
    x = torch.randn(50, 900, generator=torch.Generator().manual_seed(0)).relu()
    assert fit_tensor_train(x, 3, 4, 0.999).float()(x).isfinite().all()


def test_a_tensor_train_too_large_for_memory_is_refused_before_any_work(tmp_path):
    values = {"dictionary": "tensor_train", "degree": 16, "max_tt_rank": 5000}
    outcome = run_trial(make_task(tmp_path / "cache"), "edmd", values, None, tmp_path / "m")
    assert outcome.status == "infeasible" and "GiB" in outcome.message and not (tmp_path / "cache").exists()


@pytest.mark.parametrize(
    ("model", "span"), [(MLP, "act1:fc3"), (MLP, "fc3:out"), (MLP, "fc2:fc2"), (CNN, "fc1:act2")]
)
def test_any_span_is_fitted_to_what_enters_and_leaves_it(model, span):
    task = make_task(model=model)
    dense, method = (
        DenseRun(0).final(task).model.eval(),
        make_method("edmd", {"span": span, "dictionary_size": 90}, task, 0, None),
    )
    pruned, names = method.prune(), [name for name, _ in dense.named_children()]
    first, last = (names.index(name) for name in span.split(":"))
    inputs, _ = task.data.test.take(np.arange(len(task.data.test)))
    expected = dense[: last + 1](inputs)
    error = (pruned.model.eval()[: last + 1](inputs) - expected).norm(dim=1).mean().item()
    assert method.diagnose(pruned.model)["prediction_error"] == pytest.approx(error, abs=1e-4)
    assert error < 0.3 * expected.norm(dim=1).mean()
    assert pruned.figures["span_keep"] == count_params(pruned.model[first]) / count_params(
        dense[first : last + 1]
    )


def test_a_span_that_starts_in_place_sees_its_input_unchanged():
    task = make_task()
    model, x = task.initial_model(0), task.data.example()
    model.act1.inplace = True
    assert torch.equal(candidate_spans(task, "act1:fc3")[0].ends(model, x)[0], model[:2](x))


@pytest.mark.parametrize("truncation", ["svd", "data"])
def test_the_survey_gives_the_accuracy_of_separate_fits(truncation):
    task = make_task()
    method = make_method("edmd", {"dictionary_size": 30, "truncation": truncation}, task, 0, None)
    survey = method.diagnose(method.prune().model)["edmd_survey"]
    for row, column in ((1, 0), (2, 3), (-1, 4)):
        values = {
            "dictionary_size": survey["sizes"][column],
            "rank": survey["ranks"][row],
            "truncation": truncation,
        }
        assert survey["accuracy"][row][column] == accuracy(fitted(task, **values)[0].model, task.data.val)
