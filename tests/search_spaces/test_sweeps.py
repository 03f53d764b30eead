import pytest
from hypothesis import given
from hypothesis import strategies as st

from search_spaces.domains import Choice, Range, fixed, is_searched
from search_spaces.errors import InputError
from search_spaces.methods.sweeping import spread
from search_spaces.reading.changes import check_extension
from search_spaces.reading.study_file import read_study, study_text
from search_spaces.reading.sweep_of import joined, read_sweep
from tests.support.helpers import FIVE, small_study


def sweep_of(changes=(), only=(), refit=False, **keys):
    return read_sweep(small_study(**keys), changes, only, refit)


def varied(study, label):
    return {name: domain for name, domain in study.methods[label].space.items() if is_searched(domain)}


def test_each_method_varies_its_own_settings_and_holds_the_rest_as_its_paper_does():
    study = sweep_of()
    assert {label: [*varied(study, label)] for label in study.methods} == {
        "spline": ["rho"],
        "hgnp": ["mu", "bound"],
        "edmd": ["rank"],  # The plan adds dictionary_size, whose range depends on the network.
        "spectral": ["percentile"],
        "koopman": ["epoch"],
    }
    for label, name, value in (
        ("spline", "refit", False),
        ("spline", "scope", "layer"),
        ("hgnp", "pace", "count"),
        ("edmd", "truncation", "svd"),
        ("koopman", "finish_training", False),
    ):
        assert study.methods[label].space[name] == fixed(value)
    assert {label: study.budgets_of(label) for label in ("edmd", "spectral", "spline")} == {
        "edmd": [None],
        "spectral": [None],
        "spline": [0.5, 0.2],
    }


@pytest.mark.parametrize(
    ("written", "domain"),
    [
        ({"low": 0.1, "high": 0.3}, Range(0.1, 0.3)),
        ([0.3, 0.1], Range(0.1, 0.3, log=True)),
        ([0, 0.3], Range(0, 0.3)),
        (0.3, Choice((0.01, 0.05, 0.1, 0.4, 0.3))),
    ],
)
def test_the_studys_values_are_used_and_too_few_gain_more(written, domain):
    assert varied(sweep_of(methods={"spline": {"rho": written}}), "spline") == {"rho": domain}


def test_what_the_study_fixes_stays_and_what_it_searches_is_held():
    methods = {"e": {"method": "edmd", "truncation": "data", "dictionary": "monomial"}}
    study = sweep_of(methods=methods | {"spline": {"merge": True, "scope": ["global", "layer"], "keep": 0.1}})
    assert [*varied(study, "e")] == ["degree", "rank"] and study.methods["e"].space["truncation"] == fixed(
        "data"
    )
    assert [study.methods["spline"].space[name] for name in ("merge", "scope", "keep")] == [
        *map(fixed, (True, "layer", None))
    ]


def test_a_folders_study_file_gives_the_same_sweep_and_a_sweeps_own_reads_back(tmp_path):
    (file := tmp_path / "study.yaml").write_text(study_text(read_study("quickstart")))
    direct = read_sweep("quickstart", (), (), False)
    assert read_sweep(file, (), (), False) == direct
    file.write_text(study_text(direct))
    assert read_study(file) == read_sweep(file, (), (), False) == direct


def test_a_sweep_of_one_method_gets_the_epochs_of_its_study():
    assert (
        read_sweep("quickstart", (), ["spline"], False).total_epochs == read_study("quickstart").total_epochs
    )


@pytest.mark.parametrize(
    ("methods", "only", "labels"),
    [
        (["obs"], (), FIVE),
        (["obs", "hgnp"], (), {"hgnp"}),
        (["obs"], ["Spline,koopman", "magnitude"], {"spline", "koopman", "magnitude"}),
        ({"a": {"method": "spline"}, "b,c": {"method": "spline"}}, ["spline"], {"a", "b,c"}),
        ({"a": {"method": "spline"}, "b,c": {"method": "spline"}}, ["b,c"], {"b,c"}),
    ],
)
def test_which_methods_are_swept(methods, only, labels):
    assert set(sweep_of(methods=methods, only=only).methods) == labels


@pytest.mark.parametrize(
    ("changes", "only", "words"),
    [
        ((), ["splin"], "spline"),
        ((), ["obs"], "obs has no setting of its own"),
        (["sweep.values=2"], (), "--set sweep.values=2"),
    ],
)
def test_what_cannot_be_swept_is_refused(changes, only, words):
    with pytest.raises(InputError, match=words):
        sweep_of(changes, only)


def test_a_search_ignores_the_key_that_says_how_fine_its_sweep_is():
    keys = {"sweep": {"values": 3}, "effort": "equal", "methods": ["spline", "taylor"]}
    search, sweep = read_study(small_study(**keys)), sweep_of(**keys)
    assert not search.is_sweep and search.search.sampler == "tpe"
    assert (sweep.name, sweep.sweep.values, sweep.total_epochs) == ("study-sweep", 3, search.total_epochs)


def test_a_second_command_adds_to_what_the_folder_has():
    begun = sweep_of(["seeds=[0, 1]", "sweep.values=7"], ["spline"], True, budgets=[0.5])
    check_extension(begun, both := joined(begun, sweep_of(only=["hgnp"], budgets=[0.1])))
    assert ([*both.methods], both.seeds, both.budgets) == (["spline", "hgnp"], [0, 1], [0.5, 0.1])
    assert both.sweep == begun.sweep


def test_a_sweep_can_only_grow():
    check_extension(sweep_of(), sweep_of(["sweep.values=7", "seeds=[0, 1]"], refit=True))
    for old, new in (
        (sweep_of(refit=True), sweep_of()),
        (sweep_of(), sweep_of(["sweep.values=4"])),
        (sweep_of(effort="equal"), sweep_of(["finetune.epochs=9"], effort="equal")),
    ):
        with pytest.raises(InputError):
            check_extension(old, new)


@given(
    st.floats(1e-6, 1e3),
    st.floats(1.001, 1e4),
    st.floats(0, 1e4),
    st.booleans(),
    st.booleans(),
    st.integers(3, 19),
)
def test_a_finer_grid_holds_the_coarser_one_with_its_ends_and_the_papers_value(
    low, ratio, paper, log, whole, count
):
    low, high = (int(low) + 1, int(low * ratio) + 3) if whole else (low, low * ratio)
    domain = Range(low, high, log, whole)
    values, finer = spread(domain, paper, count).values, spread(domain, paper, count + 1).values
    assert {low, high, domain.nearest(paper)} <= set(values) <= set(finer)
    assert [*values] == sorted(set(values)) and (values[0], values[-1]) == (low, high)
    assert len(values) == (min(count, high - low + 1) if whole else count)
    assert all(type(each) is (int if whole else float) for each in values)
