"""`lowrank`, and `factorize` beside the methods that remove units."""

import copy

import pytest
import torch
from torch import nn

import prunetune
from orchestrator.search.plan import make_plan
from search_spaces.methods.registry import additions
from search_spaces.reading.study_file import read_study
from tests.support.helpers import CNN, FIVE, small_study
from tests.support.recovery_models import drawn, images, network, relative_error
from tests.support.stored_study import stored_study
from tests.support.tiny_transformers import Encoder, encoded, reviews
from tests.trainables.export.test_compact import loaded_graph
from trainables.layers.counting import count_macs
from trainables.recovery.calibration import readers

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

X = drawn(1024, 32)


@torch.no_grad()
def planted(rank=3, duplicates=False):
    """Layer 2 has a low rank. With `duplicates`, layer 4 has only 8 different units."""
    torch.manual_seed(0)
    hidden = [each for n in (32, 48, 48) for each in (nn.Linear(n, 48), nn.Tanh())]
    model = nn.Sequential(*hidden, nn.Linear(48, 10)).eval()
    model[2].weight.copy_(drawn(48, rank) @ drawn(rank, 48, seed=1))
    for each in model[4].parameters() if duplicates else ():
        each.copy_(each[torch.arange(48) % 8])
    return model


def test_the_layer_of_low_rank_is_factorised_and_the_others_stay_whole():
    summary = prunetune.summarize(small := prunetune.prune(dense := planted(), "lowrank", 0.74, X))
    assert [*summary.ranks] == ["2"] and relative_error(small, dense, drawn(256, 32, seed=1)) < 1e-3
    assert [type(each) for each in small[2]] == [nn.Linear] * 2 and type(small[2]) is nn.Sequential
    assert summary.weights["2"] == (48 * 49, 96 * summary.ranks["2"] + 48) and summary.widths["2"] == (48, 48)
    assert f"48 -> 48 {summary.ranks['2']:5}" in str(summary)


@torch.no_grad()
@pytest.mark.parametrize(("first", "second"), [((3, 1), (1, 3)), ((1, 1), (3, 3)), ((3, 3), (1, 1))])
def test_a_convolution_takes_the_form_that_it_was_made_in(first, second):
    dense = network("residual")
    factors = drawn(2, 8, *first), drawn(8, 2, *second, seed=1)
    dense.inner[0].weight.copy_((factors[0][None] * factors[1][:, :, None]).sum(dim=1) / 8)
    small = prunetune.prune(dense, "lowrank", 0.82, images(512), size="macs")
    assert [each.kernel_size for each in small.inner[0]] == [first, second]
    assert relative_error(small, dense, images(256, seed=1)) < 1e-3


@pytest.mark.parametrize("name", ["mlp", "residual", "concatenation"])
def test_the_calibration_beats_the_weights_alone_and_the_refit_adds_to_it(name, monkeypatch):
    def lopsided(count, seed):
        return images(count, seed).cumsum(dim=2) * torch.tensor([1, 0.2])[:, None, None]

    def error(**settings):
        small = prunetune.prune(network(name), "lowrank", 0.4, lopsided(1024, 0), **settings)
        return relative_error(small, network(name), lopsided(1024, 1))

    refitted, calibrated = error(), error(refit=False)
    monkeypatch.setattr(readers, "MOST_INPUTS", 0)  # No layer is then calibrated.
    assert refitted <= calibrated < 0.8 * error(refit=False)


@pytest.mark.parametrize("method", ["obs", "spline"])
def test_one_allocation_cuts_where_units_repeat_and_factorises_where_the_rank_is_low(method):
    dense, unseen = planted(duplicates=True), drawn(256, 32, seed=1)
    both = prunetune.prune(dense, method, 0.37, X, factorize=True)
    assert isinstance(both[2], nn.Sequential) and prunetune.summarize(both).widths["4"][1] < 16
    alone = [prunetune.prune(dense, each, 0.37, X) for each in (method, "lowrank")]
    assert relative_error(both, dense, unseen) < 0.8 * min(
        relative_error(each, dense, unseen) for each in alone
    )


@pytest.mark.parametrize(("size", "round_to", "step"), [("params", 5, 5), ("macs", 1, 16), ("macs", 3, 24)])
def test_ranks_keep_to_round_to_and_under_macs_to_whole_blocks(size, round_to, step):
    torch.manual_seed(0)
    dense = nn.Sequential(nn.Linear(256, 256), nn.Linear(256, 256), nn.Linear(256, 256))
    small = prunetune.prune(
        dense, "lowrank", 0.7, drawn(512, 256), size=size, round_to=round_to, ignore=["2"]
    )
    ranks = prunetune.summarize(small).ranks
    assert [*ranks] == ["0", "1"] and all(rank % step == 0 for rank in ranks.values())


class ReadsAWeight(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(32, 32), nn.Linear(32, 32)

    def forward(self, x):
        return self.second(self.first(x.to(self.first.weight.dtype)).relu())


def test_a_layer_whose_weight_the_model_reads_stays_whole_and_is_named():
    with pytest.warns(UserWarning, match=r"not factorised: first \(the model's own code reads its weight"):
        small = prunetune.prune(ReadsAWeight(), "lowrank", 0.8, X)
    assert type(small) is ReadsAWeight and [*prunetune.summarize(small).ranks] == ["second"]
    with pytest.raises(prunetune.InputError, match=r"more than 0.3.*first \(the model's own code reads"):
        prunetune.prune(ReadsAWeight(), "lowrank", 0.3, X)
    with pytest.raises(prunetune.InputError, match=r"no layer would be smaller.*first \(the model's own"):
        prunetune.prune(ReadsAWeight(), "lowrank", 0.8, X, ignore=["second"])


ROUND_TRIPS = {
    "residual": (lambda: network("residual"), images(64)),
    "one layer": (lambda: nn.Linear(32, 32), X[:64]),
    "attention": (lambda: Encoder().eval(), encoded(reviews(64)[0])),
}


@pytest.mark.parametrize("name", ROUND_TRIPS)
def test_the_result_trains_is_pruned_again_and_comes_back_into_a_new_instance(name, tmp_path):
    build, inputs = ROUND_TRIPS[name]
    small = prunetune.prune(build(), "lowrank", 0.6, inputs, size="macs")

    def run(model):
        return model(**inputs) if isinstance(inputs, dict) else model(inputs)

    run(trained := copy.deepcopy(small).train()).square().sum().backward()
    assert all(each.grad is not None for each in trained.parameters())
    for model in (small, prunetune.prune(small, "lowrank", 0.5, inputs, size="macs")):
        prunetune.save_pruned(model, tmp_path / "small.safetensors")
        loaded = prunetune.load_pruned(build(), tmp_path / "small.safetensors")
        with torch.no_grad():  # Here PyTorch's fused kernels would read the layers' weights.
            assert torch.equal(run(loaded), run(model.eval()))
        assert count_macs(loaded, inputs) < 0.7 * count_macs(build(), inputs)


def test_factors_do_not_load_into_a_layer_of_another_class(tmp_path):
    prunetune.save_pruned(prunetune.prune(planted(), "lowrank", 0.74, X), tmp_path / "small.safetensors")
    (other := planted())[2] = nn.Conv1d(48, 48, 1)
    with pytest.raises(prunetune.InputError, match="the layer 2 is a Conv1d, and not a Linear"):
        prunetune.load_pruned(other, tmp_path / "small.safetensors")


def test_a_studys_model_is_exported_in_8_bits(tmp_path):
    train, model = (
        {"epochs": 3, "optimizer": "adam", "lr": 0.01, "batch_size": 64},
        CNN | {"channels": [16, 16]},
    )
    results = stored_study(tmp_path / "study", ("lowrank", "structured", 0.4, {}), model=model, train=train)
    export = results.export(tmp_path / "model.onnx", 1, int8=True)
    exact, own = export.description["int8"]["measured"].values()
    assert own["test_score"] == pytest.approx(exact["test_score"], abs=0.02) and exact["test_score"] > 0.8
    assert loaded_graph(export.path)["QLinearConv"] > 6  # The dense model has six convolutions.


def cells_of(**changes):
    return {cell.label: cell for cell in make_plan(read_study(small_study(budgets=[0.5], **changes))).cells}


def test_every_method_that_ranks_units_and_edmd_try_factors_early_and_say_so():
    cells = cells_of()
    offered = {label for label, cell in cells.items() if cell.openings[-1].get("factorize")}
    assert offered == FIVE - {"koopman"} | {"l1", "random", "taylor", "slimming", "obs", "thinet"}
    assert [additions("spline", each) for each in cells["spline"].openings] == [
        [],
        ["refit", "optimal widths"],
        ["refit", "optimal widths", "factors"],
    ]


@pytest.mark.parametrize(
    "changes",
    [{"size": "units"}, {"search": {"ranges": "published"}}, {"methods": {"obs": {"kind": "mask"}}}],
    ids=str,
)
def test_factors_are_not_searched_where_they_can_do_nothing_or_are_not_wanted(changes):
    assert not [
        label
        for label, cell in cells_of(**changes).items()
        if "factorize" in cell.searched and not cell.ruled_out
    ]


@pytest.mark.parametrize("stored_in", [1, 2])
def test_a_study_of_an_earlier_format_goes_on_without_factors(stored_in):
    methods = {"a": {"method": "l1"}, "hgnp": None, "koopman": None, "obs": {"factorize": True}}
    cells = cells_of(format=stored_in, methods=methods)
    assert [each.space["factorize"].grid() for each in cells.values() if "factorize" in each.space] == [
        (False,),
        (False,),
        (True,),
    ]
