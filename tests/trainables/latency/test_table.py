"""The table of layers' times, against hardware whose times are known, and its operations on real runtimes."""

from itertools import cycle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from search_spaces.sections.latency import Latency, check_budget
from tests.support.helpers import CNN, make_task
from tests.support.simulated_hardware import Simulated
from tests.support.tiny_transformers import encoded, hugging_face, reviews
from trainables.latency import table as stage
from trainables.latency.operations import Attention, LayerOperations
from trainables.latency.runtimes import runtime_for
from trainables.latency.stopwatch import Patience, in_turns
from trainables.layers.copying import copied
from trainables.layers.tracing import trace
from trainables.surgery.cutting import cut
from trainables.surgery.discovery.search import discover

WIDE = {"name": "mlp", "hidden": [128, 128]}
CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def timed():
    task, hardware = make_task(model=CNN, size="latency"), Simulated(fixed=5000)
    return task.with_latency_table(hardware.table_for(task)), hardware


def without(groups, counts):
    units = [
        (n, unit)
        for n, (group, count) in enumerate(zip(groups, counts, strict=True))
        for unit in range(count)
    ]
    return torch.tensor(units, dtype=torch.int64).reshape(-1, 2)


@given(st.tuples(*(st.integers(0, width - 1) for width in (4, 4, 6, 6, 48, 32))))
def test_any_widths_get_the_share_that_the_whole_model_takes(timed, counts):
    task, hardware = timed
    cut(model := task.initial_model(0), task.groups, without(task.groups, counts))
    assert task.sizer.share(task.sizer.size(model)) == pytest.approx(hardware.share_of(model, task), abs=1e-3)


def test_a_unit_saves_what_removing_it_takes_off_the_model(timed):
    task, model = timed[0], timed[0].initial_model(0)
    saved = task.sizer.cost.of_units(model, task.groups)(np.zeros(6))
    left = [
        task.sizer.size_without(model, task.groups, without(task.groups, one)) for one in np.eye(6, dtype=int)
    ]
    assert saved == pytest.approx([task.sizer.dense - each for each in left], abs=3)


@pytest.mark.parametrize("block", [1, 8, 16])
def test_the_step_is_the_block_in_which_the_hardware_computes(block):
    assert Simulated(block).table_for(make_task(model=WIDE, size="latency")).step == block


def test_a_narrow_layer_keeps_four_widths_and_the_users_multiple():
    task = make_task(model={"name": "mlp", "hidden": [384, 24, 3], "round_to": 3}, size="latency")
    assert [group.step for group in task.structure.with_liked_step(16).groups] == [48, 6, 3]


@pytest.mark.parametrize("measured", [0.1, 0.45, 0.7, 1.3])
def test_a_corrected_table_gives_that_model_its_measured_share_and_still_rises(timed, measured):
    task = timed[0]
    size = task.sizer.allowance(0.5)
    once = task.corrected([[task.sizer.share(size), measured]])
    assert once.sizer.share(size) == pytest.approx(measured)
    twice = task.corrected([[task.sizer.share(size), measured], [once.sizer.share(size // 2), 0.3]])
    assert twice.sizer.share(size // 2) == pytest.approx(0.3)
    for sizer in (once.sizer, twice.sizer):
        assert (np.diff([*map(sizer.share, range(0, 2 * sizer.dense, 97))]) >= 0).all()
    assert task.sizer.share(size) == pytest.approx(0.5, abs=1e-3)


def test_the_stage_is_measured_once_for_a_machine_and_again_after_noise(tmp_path, monkeypatch):
    loaded = []

    class Counting(Simulated):
        busy = 0

        def load(self, model):
            loaded.append(model)
            return super().load(model)

        def seconds_waited(self):
            return self.busy * next(ticks)

    ticks, task = iter(range(10**6)), make_task(tmp_path, size="latency", latency="torch")
    monkeypatch.setattr(stage, "runtime_for", lambda *_: Counting())

    def measures(machine):
        loaded.clear()
        return stage.latency_table(task, machine).is_noisy, bool(loaded)

    assert [measures(each) for each in "aab"] == [(False, True), (False, False), (False, True)]
    Counting.busy = 1
    assert [measures(each) for each in "cc"] == [(True, True), (True, True)]


def test_drift_cancels_out_and_scatter_shows_as_an_error():
    drift = iter(np.repeat(np.linspace(1, 3, 60), 2))
    steady = in_turns(Simulated(), [lambda: next(drift) / 2], [lambda: next(drift)], Patience(21, 21, 0))
    assert (steady.share, steady.error) == (pytest.approx(0.5), pytest.approx(0))
    scatter = cycle([0.3, 0.5, 0.7])
    noisy = in_turns(Simulated(), [lambda: next(scatter)], [lambda: 1], Patience(21, 21, 0))
    assert (noisy.share, noisy.error) == (0.5, pytest.approx(0.2))


@pytest.mark.parametrize(
    ("planned", "measured", "error", "expected"),
    [
        (0.5, 0.54, 0.005, "met"),
        (0.5, 0.56, 0.005, "missed"),
        (0.47, 0.44, 0.005, "missed"),
        (0.3, 0.31, 0.005, "met"),
        (0.3, 0.56, 0.005, "missed"),
        (0.5, 0.5, 0.08, "too noisy to tell"),
        (0.5, 0.9, 0.08, "missed"),
    ],
)
def test_a_budget_of_a_half_is_checked_to_a_tenth(planned, measured, error, expected):
    assert check_budget(0.5, planned, measured, error) == expected


def every_kind_of_convolution():
    model = nn.Sequential(
        *(nn.Conv2d(3, 8, 3, stride=2, padding=1), nn.Conv2d(8, 8, 5, padding="same", groups=8)),
        *(nn.Conv2d(8, 12, 1), nn.Conv2d(12, 8, 3, dilation=2, groups=2), nn.Conv2d(8, 6, (1, 3))),
        *(nn.ConvTranspose2d(6, 4, 4, 2, 1), nn.Flatten(), nn.Linear(4 * 8 * 4, 5), nn.Linear(5, 2)),
    )
    return model, torch.randn(2, 3, 16, 16)


@pytest.mark.parametrize("runtime", ["torch", "onnxruntime"])
def test_each_operation_gives_the_shape_of_the_layer_that_is_really_cut(runtime):
    model, inputs = every_kind_of_convolution()
    groups = discover(model, inputs).groups
    operations, kept = LayerOperations(model, inputs, groups), [group.width - 1 for group in groups]
    cut(narrow := copied(model), groups, without(groups, [1] * len(groups)))
    real = {call.name: (2, *call.output_shape) for call in trace(narrow, inputs)}
    assert len(groups) == 6 and len(operations.names) == 8
    for name in operations.names:
        (operation,) = operations.of(name, *(operations.width(name, side, kept) for side in ("in", "out")))
        found = runtime_for(Latency(runtime=runtime), CPU, inputs, False).prepare(operation)()
        assert (found[0] if isinstance(found, list) else found).shape == real[name]
        assert operation.weight == narrow.get_submodule(name).weight.shape


@pytest.mark.parametrize("runtime", ["torch", "onnxruntime"])
def test_attentions_own_products_shrink_with_its_heads(runtime):
    model, inputs = hugging_face("distilbert").eval(), encoded(reviews(3)[0])
    heads = next(group for group in discover(model, inputs).groups if group.head_size)
    attention, _ = LayerOperations(model, inputs, [heads]).of(
        heads.consumers[0].layer, 2 * heads.head_size, 8
    )
    assert attention == Attention((3, 2, inputs["input_ids"].shape[1], heads.head_size))
    found = runtime_for(Latency(runtime=runtime), CPU, inputs, True).prepare(attention)()
    assert (found[0] if isinstance(found, list) else found).shape == attention.inputs
