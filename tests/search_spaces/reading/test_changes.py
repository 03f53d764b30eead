import pytest

from search_spaces.errors import InputError
from search_spaces.reading.changes import as_begun, check_extension, differences
from search_spaces.reading.study_file import read_study
from search_spaces.study import Study

OLD = read_study({"model": "mlp", "data": "digits", "budgets": [0.5], "seeds": [0, 1], "methods": ["spline"]})


@pytest.mark.parametrize(
    "change", ["trials=12", "seeds=[0, 1, 5]", "budgets=[0.1, 0.5]", "methods.l1=", "search.max_concurrent=1"]
)
def test_a_study_can_grow(change):
    new = read_study(OLD, [change])
    assert new != OLD
    check_extension(OLD, new)


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ("train.lr=0.5", "train.lr"),
        ("seeds=[1, 0]", "seeds"),
        ("seeds=[0]", "seeds"),
        ("budgets=[0.1]", "budgets"),
        ("methods.spline.rho=1", "methods.spline.rho"),
        ("methods=[l1]", "methods.spline"),
        ("data.split_seed=1", "data.split_seed"),
    ],
)
def test_a_change_that_would_spoil_old_trials_is_refused_by_name(change, key):
    with pytest.raises(InputError, match=f"^{key}: this change would invalidate"):
        check_extension(OLD, read_study(OLD, [change]))


def test_the_file_of_a_users_task_may_move_but_a_task_or_metric_may_not_change():
    own = read_study({"task": "/here/mine.py:Mine", "model": "mlp", "data": "digits"})
    check_extension(own, read_study(own, ["task=/there/mine.py:Mine"]))
    for old, change in ((own, "task=classification"), (OLD, "metric=f1"), (OLD, "control=false")):
        with pytest.raises(InputError, match="would invalidate"):
            check_extension(old, read_study(old, [change]))


def test_with_equal_effort_no_method_can_join_that_needs_more_epochs():
    old = read_study(OLD, ["effort=equal"])
    check_extension(old, read_study(old, ["methods.spectral.protocol=post"]))
    with pytest.raises(InputError, match=r"needs 22 epochs, .* got 12"):
        check_extension(old, read_study(old, ["methods.taylor="]))


WRITTEN = {"model": "hf/some/model", "data": "digits", "finetune": {"optimizer": "adam"}, "methods": ["hgnp"]}
OTHER_DEFAULTS = [
    *("effort=own", "metric=f1", "data.val_fraction=0.3", "finetune.lr=0.5", "model.round_to=8"),
    *("methods.hgnp.pace=count", "methods.hgnp.resources.cpu=2", "search.ranges=published", "latency=torch"),
]


@pytest.mark.parametrize("source", [WRITTEN, Study(**WRITTEN)])
def test_the_keys_that_a_study_omits_take_the_values_that_it_began_with(source):
    begun = read_study(WRITTEN, OTHER_DEFAULTS)
    assert len(differences(begun, read_study(source))) > 6
    assert as_begun(read_study(source), begun) == begun
    moved = as_begun(read_study(source, ["Search.max_concurrent=1"]), begun)
    assert moved.search.max_concurrent == 1 and differences(begun, moved) == []


def test_a_study_that_never_ran_passes_on_all_but_where_it_was_to_run():
    begun = read_study(WRITTEN, [*OTHER_DEFAULTS, "resources.cpu=64", "search.max_concurrent=3"])
    again = as_begun(read_study(WRITTEN), begun, has_run=False)
    assert again == read_study(WRITTEN, [each for each in OTHER_DEFAULTS if "resources" not in each])


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"EFFORT": "equal"}, ("effort",)),
        ({"finetune": 5}, ("finetune", "epochs")),
        ({"finetune": "5"}, ("finetune", "epochs")),
        ({"latency": "onnxruntime"}, ("latency", "runtime")),
        ({"methods": ["l1"]}, ("methods", "hgnp")),
        ({"methods": {"hgnp": {"mu": {"low": 1e-4, "high": 0.1}}}}, ("methods", "hgnp", "mu", "log")),
        ({"model": "net.py:build"}, ("model", "factory")),
        ({"data": {"path": "photos"}}, ("data", "path")),
    ],
)
def test_a_key_that_is_written_is_never_replaced(change, key):
    begun = read_study(WRITTEN, OTHER_DEFAULTS)
    for source in (WRITTEN | change, Study(**WRITTEN | change)):
        assert key in differences(begun, as_begun(read_study(source), begun))
