import pytest
from hypothesis import given
from hypothesis import strategies as st

from search_spaces.domains import Choice, Range, fixed
from search_spaces.errors import InputError
from search_spaces.methods.registry import SETTINGS, additions
from search_spaces.reading.changes import differences
from search_spaces.reading.references import sqlite_file
from search_spaces.reading.study_file import PRESETS, REPRODUCTIONS, read_study, study_text
from search_spaces.study import Study

BASE = "model: mlp\ndata: digits\n"
CLEAN = "name: café\nmodel: {name: mlp}\ndata: digits  # small\nmethods:\n  hgnp: {mu: 1e-4}\n"


@pytest.fixture
def read(tmp_path):
    def read(content, *changes):
        path = tmp_path / "mine.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_study(path, changes)

    return read


def test_model_and_data_are_enough(read):
    study = read(BASE)
    assert (study.name, study.seeds, study.budgets, study.finetune.epochs) == ("mine", [0, 1, 2], [], 2)
    assert list(study.methods) == list(SETTINGS)


def test_a_value_is_fixed_a_list_is_a_choice_and_the_rest_keep_their_ranges(read):
    methods = read(BASE + "methods: {a: {method: hgnp, mu: 1e-4, interval: [1, 2, 1]}, koopman: }").methods
    assert methods["a"].space["mu"] == fixed(0.0001)
    assert methods["a"].space["interval"] == Choice((1, 2))
    assert methods["a"].space["bound"] == Range(0.1, 10, log=True)
    assert methods["koopman"].space["epoch"] == Range(1, 10, whole=True)


def test_size_is_searched_only_without_budgets(read):
    assert isinstance(read(BASE).methods["spline"].space["keep"], Range)
    assert read(BASE + "budgets: 0.5").methods["spline"].space["keep"] == fixed(None)


def test_magnitude_gets_koopmans_schedule(read):
    methods = read(BASE).methods
    for name in ("magnitude", "gradient", "layer_shuffle"):
        for setting in ("keep", "epoch", "scope", "finish_training"):
            assert methods[name].space[setting] == methods["koopman"].space[setting]


def test_finetuning_inherits_all_but_another_optimisers_rate(read):
    text = BASE + "train: {lr: 0.3, batch_size: 7}"
    assert (read(text).finetune.lr, read(text).finetune.batch_size) == (0.3, 7)
    assert read(text, "finetune.optimizer=adam").finetune.lr == 0.001


def test_plain_values_follow_yaml_1_2(read):
    study = read(BASE + "name: no\ntrials: 010\ntrain: {lr: 1E-3, nesterov: yes}")
    assert (study.name, study.trials, study.train.lr, study.train.nesterov) == ("no", 10, 0.001, True)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("trails: 3", "line 3: trails: unknown key 'trails'. Did you mean 'trials'?"),
        ("train:\n  epocs: 3", "line 4: train.epocs: unknown key 'epocs'. Did you mean 'epochs'?"),
        ("methods:\n  splin:", "line 4: methods.splin: unknown method 'splin'. Did you mean 'spline'?"),
        ("methods: [kopman]", "line 3: methods.kopman: unknown method 'kopman'. Did you mean 'koopman'?"),
        ("methods:\n  a: {method: edm}", "methods.a.method: unknown method 'edm'. Did you mean 'edmd'?"),
        ("methods:\n  spline: {roh: 1}", "line 4: methods.spline.roh: unknown spline setting 'roh'. Did you"),
        ("trials: 1\ntrials: 2", "line 4: duplicate key 'trials', first given on line 3"),
        ("methods:\n  l1:\n  l1:", "line 5: duplicate key 'l1'"),
        ("budgets:\n - 0.5\n - 20", "line 5: budgets[1]: should be less than or equal to 1, got 20"),
        ("budgets: [0.5, 0.5]", "repeats a value"),
        ("trials: true", "trials: expected a number, got true"),
        ("train: {lr: .nan}", "train.lr: should be a finite number"),
        ("train:\n  lr: 0,1", "Use a decimal point"),
        ("train: {optimizer: adma}", "Did you mean 'adam'?"),
        ("train: {epochs: 0}", "train.epochs: the dense model starts untrained"),
        ("methods:\n  koopman: {epoch: 11}", "line 4: methods.koopman.epoch: 11 is too late"),
        ("methods:\n  koopman: {epoch: {low: 1, high: 11}}", "Use at most 10"),
        ("methods:\n  magnitude: {epoch: [2, 11]}", "Use at most 10"),
        ("methods:\n  hgnp: {warmup_epochs: 10}", "Use at most 9"),
        ("methods:\n  spline: {rho: -1}", "methods.spline.rho: should be greater than or equal to 0"),
        ("methods:\n  spline: {rho: {low: 2, high: 1}}", "low (2.0) is above high (1.0)"),
        ("methods:\n  spline: {rho: {low: 0, high: 1, log: true}}", "must start above 0"),
        ("methods:\n  spline: {rho: []}", "a list takes 1 to"),
        ("methods:\n  l1: {scope: {low: layer, high: global}}", "a range needs two numbers"),
        ("methods:\n  l1: {keep: null}", "null needs a budget"),
        ("methods:\n  edmd: {span: fc1}", 'methods.edmd.span: write "first:last"'),
        ("methods:\n  random: {kind: [mask, structured]}", "Use two labels"),
        ("methods:\n  dense: {method: l1}", "stands for the unpruned model"),
        ("methods:\n  - spline: {rho: 1}", "no dash"),
        ("format: 4\nnew_key: 1", "Upgrade prunetune"),
        ("resources: {gpu: 2}", "runs on one GPU"),
        ("methods: {l1: {resources: {cpus: 2}}}", "Did you mean 'cpu'"),
        ("train:\n\tepochs: 1", "line 4: not valid YAML"),
        ("name: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("name: " + "[" * 20 + "]" * 20, "deeper than 16"),
        ("name: " + "[" * 5000, "deeper than 16"),
        ("name: &a [*a]", "deeper than 16"),
        (
            "a0: &a0 1\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(9)),
            "50,000 values",
        ),
        ("#" * (1 << 20), "1 MiB"),
    ],
    ids=lambda text: text[:30],
)
def test_bad_input_names_the_place_and_the_remedy(read, text, words):
    with pytest.raises(InputError) as caught:
        read(BASE + text)
    assert words in str(caught.value)
    assert "mine.yaml" in str(caught.value)
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "no `key: value`"),
        ("data: digits", "model: this key is required"),
        (b"\x89PNG\x00\x01", "not YAML"),
    ],
)
def test_a_file_that_is_no_study(read, content, words):
    with pytest.raises(InputError, match=words):
        read(content)


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("\n", " \t\n\t\n").encode(),
        CLEAN.replace(": ", ":\t").encode(),
        CLEAN.replace("  hgnp", "\u00a0\u00a0hgnp").encode(),
        CLEAN.encode().replace(b"small", "größer".encode("cp1252")),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, saved):
    assert read(saved) == read(CLEAN)


def test_a_code_page_outside_a_comment_is_not_guessed(read):
    with pytest.raises(InputError, match=r"line 1: .* Save the file as UTF-8"):
        read(CLEAN.encode("cp1252"))


def test_set_reaches_into_short_forms_and_is_blamed_for_its_errors(read):
    study = read(BASE, "model.hidden=[3, 4]", "methods.hgnp.mu=1e-2", "data.split_seed=7")
    assert (study.model.hidden, study.data.split_seed) == ([3, 4], 7)
    assert study.methods["hgnp"].space["mu"] == fixed(0.01)
    assert list(study.methods) == list(SETTINGS)
    with pytest.raises(InputError, match=r"^--set trials=0: trials: should be"):
        read(BASE, "trials=0")
    with pytest.raises(InputError, match="expected KEY=VALUE"):
        read(BASE, "trials")


def test_set_changes_one_side_of_an_alias(read):
    study = read(BASE + "train: &both {epochs: 4}\nfinetune: *both", "finetune.epochs=1")
    assert (study.train.epochs, study.finetune.epochs) == (4, 1)


def test_paths_are_relative_to_the_file(read, tmp_path):
    assert read("model: mlp\ndata: {name: mnist, root: here}").data.root == str(tmp_path.resolve() / "here")


def test_a_relative_database_counts_from_the_file_and_in_a_change_from_the_working_folder(
    read, tmp_path, monkeypatch
):
    (working := tmp_path / "50% done?").mkdir()
    (working / "runs.db").touch()
    monkeypatch.chdir(working)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))

    def uri_of(written, *changes):
        return read(f"{BASE}Tracking: {{URI: '{written}'}}", *changes).tracking.uri

    assert uri_of("sqlite:///runs.db") == f"sqlite:///{tmp_path}/runs.db"
    assert (
        uri_of("sqlite+pysqlite:///~/a.db?timeout=9") == f"sqlite+pysqlite:///{tmp_path}/home/a.db?timeout=9"
    )
    assert sqlite_file(uri_of("http://host", "tracking.uri=sqlite:///new/a.db")) == working / "new/a.db"
    for kept in (
        "sqlite:////srv/runs.db",
        "sqlite:///:memory:",
        "sqlite://runs.db",
        "postgresql://host/runs",
    ):
        assert uri_of(kept) == kept


def test_a_relative_database_that_an_earlier_release_stored_is_found_in_the_working_folder(
    read, tmp_path, monkeypatch
):
    (working := tmp_path / "working").mkdir()
    monkeypatch.chdir(working)
    stored = BASE + "format: 1\ntracking: {uri: 'sqlite:///runs.db'}"
    assert sqlite_file(read(stored).tracking.uri) == tmp_path / "runs.db"
    (working / "runs.db").touch()
    assert sqlite_file(read(stored).tracking.uri) == working / "runs.db"


def test_an_experiment_may_be_a_long_path_and_may_change_but_is_never_blank(read):
    study = read(BASE, f"tracking.experiment={(path := '/Users/me@example.com/' + 'a' * 100)}")
    assert (read(BASE).tracking.experiment, read(study_text(study)).tracking.experiment) == (None, path)
    assert differences(read(BASE), study) == []
    for bad in ("' '", "a" * 241):
        with pytest.raises(InputError, match=r"tracking\.experiment: a name takes 1 to 240"):
            read(BASE, f"tracking.experiment={bad}")


def test_a_misspelt_preset():
    with pytest.raises(InputError, match="Did you mean 'quickstart'"):
        read_study("quickstrat")


@pytest.mark.parametrize("preset", PRESETS)
def test_a_resolved_study_reads_back_the_same(read, preset):
    study = read_study(preset)
    assert read(study_text(study)) == study == read_study(study) == Study(**study.model_dump())


@given(st.text(min_size=1, max_size=20).filter(lambda name: name.isprintable() and name.strip()))
def test_any_name_survives_being_stored(tmp_path_factory, name):
    study = read_study({"name": name, "model": "mlp", "data": "digits", "methods": {name: {"method": "l1"}}})
    path = tmp_path_factory.mktemp("names") / "study.yaml"
    path.write_text(study_text(study), encoding="utf-8")
    assert read_study(path) == study


KEYS = [*Study.model_fields, "train.lr", "train.optimizer", "train.schedule", "model.name", "data.root"]
KEYS += ["finetune.optimizer", "methods.hgnp", "methods.edmd.rank", "methods.l1.method", "resources.gpu"]
JUNK = [
    "",
    "0",
    "-1",
    "1.5",
    "true",
    "x",
    "[]",
    "{}",
    "[[1]]",
    "[null]",
    "{a: 1}",
    "{low: 1}",
    "{1: 2}",
    "''",
]


@pytest.mark.parametrize("key", KEYS)
def test_junk_is_accepted_or_refused_but_never_crashes(read, key):
    refused = 0
    for junk in JUNK:
        try:
            read(BASE, f"{key}={junk}")
        except InputError as error:
            refused += 1
            assert str(error).startswith(f"--set {key}=")
    assert refused >= len(JUNK) // 3


def test_a_name_may_hold_joiners():
    name = "نیم\u200cفاصله 👩\u200d🔧"
    assert read_study({"name": name, "model": "mlp", "data": "digits"}).name == name


def test_letter_case_does_not_matter_where_there_is_one_reading(tmp_path):
    clean = """
    name: a
    task: classification
    size: macs
    model: {name: torchvision/resnet18, weights: w.pt}
    data: {name: digits, normalize: unit}
    train: {optimizer: adam, lr: 0.5, schedule: step}
    finetune: {optimizer: adam}
    search: {sampler: random}
    methods: {l1: {scope: [global, layer]}, b: {method: spline, rho: {low: 0.1, high: 0.2}}}
    """
    (tmp_path / "clean.yaml").write_text(clean)
    (tmp_path / "loud.yaml").write_text(
        clean.upper().replace("W.PT", "w.pt").replace(": A\n", ": a\n").replace(" B:", " b:")
    )
    assert read_study(tmp_path / "loud.yaml", ["TRAIN.Lr=0.25"]) == read_study(
        tmp_path / "clean.yaml", ["train.lr=0.25"]
    )
    assert [
        *read_study({"model": "MLP", "data": "Digits", "methods": {"L1": {"method": "spline"}}}).methods
    ] == ["L1"]
    with pytest.raises(InputError, match="unknown key 'LR'"):
        read_study({"model": "mlp", "data": "digits", "train": {"lr": 1, "LR": 2}})


@pytest.mark.parametrize("rates", ["[0.1, 1e-3]", "{low: 1e-4, high: 0.1, log: true}"])
def test_a_searched_fine_tuning_rate_is_stored_as_written(read, rates):
    study = read(f"{BASE}finetune: {{LR: {rates}, distill: 0.5, warmup_epochs: 0.25}}")
    assert study.finetune.rates in (Choice((0.1, 0.001)), Range(1e-4, 0.1, log=True))
    assert read(study_text(study)) == read_study(study) == study
    assert study.conditions.finetune.rates == study.finetune.rates


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("finetune: {distill: 2}", "finetune.distill"),
        ("finetune: {distill: true}", "expected a number"),
        ("finetune: {lr: [0.1, -1]}", "finetune.lr"),
        ("finetune: {lr: {low: 1, high: 0.1}}", "Swap them"),
        ("finetune: {epochs: 1, warmup_epochs: 2}", "at most 1"),
        ("train: {distill: 0.5}", "unknown key"),
        ("calibration: 0", "calibration"),
        ("methods: {scratch: {refit: true}}", "unknown scratch setting"),
    ],
)
def test_bad_settings_of_recovery_are_named(read, text, complaint):
    with pytest.raises(InputError, match=complaint):
        read(BASE + text)


def test_what_format_1_implied_becomes_settings(read):
    old = read(BASE + "format: 1\nmethods: {l1: , flat: {method: hgnp}, taylor: {pace: fraction}}")
    assert (old.format, old.effort, old.control, old.metric) == (3, "own", False, "accuracy")
    assert old.methods["l1"].space["scope"] == Choice(("layer", "global"))
    assert old.methods["l1"].space["refit"] == fixed(False)
    assert [old.methods[label].space["pace"] for label in ("flat", "taylor")] == [
        fixed("count"),
        fixed("fraction"),
    ]
    assert read(study_text(old)) == old


def test_the_papers_own_studies_have_none_of_our_additions():
    papers = [path for name, path in PRESETS.items() if name.startswith("paper-")]
    for path in [*papers, *(path for paths in REPRODUCTIONS.values() for path in paths)]:
        for entry in read_study(path).methods.values():
            assert not any(
                additions(entry.method, {name: value})
                for name, d in entry.space.items()
                for value in d.grid()
            ), path


@pytest.mark.parametrize(
    ("model", "train", "optimizer", "rate"),
    [
        ("hf/some/model", {}, "adam", 3e-5),
        ("hf/some/model", None, "adamw", 3e-5),
        ("hf/some/model", {}, "SGD", 6e-4),
        ("hf/some/model", {"optimizer": "sgd"}, "sgd", 6e-4),
        ("mlp", {"optimizer": "adam", "lr": 1e-5}, "adamw", 1e-5),
        ("mlp", {"lr": 0.002}, "adam", 1e-4),
        ("mlp", {"lr": 0.1}, "adam", 1e-3),
    ],
)
def test_another_optimiser_fine_tunes_as_gently_as_training_does(model, train, optimizer, rate):
    study = read_study(
        {"model": model, "data": "digits", "train": train, "finetune": {"optimizer": optimizer}}
    )
    assert study.finetune.lr == rate
