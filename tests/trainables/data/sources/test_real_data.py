import pytest

from search_spaces.reading.study_file import read_study
from tests.support.helpers import needs_data, run_trial
from trainables.data.sources.loading import load_data
from trainables.task import Task

pytestmark = needs_data


@pytest.fixture(scope="module")
def fashion(tmp_path_factory):
    study = read_study("fashion-mlp", ["data.download=false", "train.epochs=2", "finetune=1", "effort=own"])
    return Task.of_study(study, tmp_path_factory.mktemp("fashion"))


@pytest.mark.parametrize(("name", "mean"), [("mnist", 0.1307), ("fashion-mnist", 0.2860)])
def test_the_data_sets_have_their_published_size_and_mean(name, mean):
    data = load_data(read_study({"model": "mlp", "data": {"name": name, "download": False}}).data)
    assert (len(data.train) + len(data.val), len(data.test), data.classes) == (60_000, 10_000, 10)
    assert data.train.mean / 255 == pytest.approx(mean, abs=1e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("method", "values"),
    [("spline", {}), ("hgnp", {}), ("edmd", {"rank": 16}), ("spectral", {}), ("koopman", {})],
)
def test_a_short_run_of_each_paper_passes_80_percent_at_a_fifth_of_the_size(
    fashion, method, values, tmp_path
):
    figures = run_trial(fashion, method, values, 0.2, tmp_path / "model").figures
    assert figures["test_accuracy"] > 0.8 and 0.19 < figures["keep"] <= 0.2
