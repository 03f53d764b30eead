"""A repair's steps, and what each says that it has mended."""

from dataclasses import dataclass

import pytest
import torch
from torch import nn

import prunetune
from tests.support.recovery_models import calibrated, conv, head, images
from trainables.recovery.norms import EstimateNorms, RestateNorms
from trainables.recovery.refit.network import Refit
from trainables.recovery.steps import Damage, Mended, repair
from trainables.surgery.cutting import cut
from trainables.surgery.ordering import even_order


@dataclass
class Mending:
    layer: str
    was_told: frozenset = frozenset()

    def mend(self, model, damage, mended):
        self.was_told = mended
        return Mended(frozenset([self.layer]), (f"did {self.layer}",))


def test_steps_run_in_order_and_each_is_told_what_is_mended():
    steps = [Mending("a"), Mending("b")]
    assert repair(nn.Identity(), Damage(), steps, frozenset("z")) == Mended(
        frozenset("abz"), ("did a", "did b")
    )
    assert [step.was_told for step in steps] == [{"z"}, {"a", "z"}]


class LateLayerTwice(nn.Module):
    """A refit can fit `second` and `head`, but not `third`, which runs twice."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.second, self.third, self.head = conv(2, 8), conv(8, 8), conv(8, 8), head(8)

    def forward(self, x):
        x = self.second(self.first(x))
        return self.head(self.third(x) + self.third(x.flip(3)))


def test_a_norm_behind_a_layer_that_was_not_refitted_is_left_to_the_last_step():
    model = LateLayerTwice().eval()
    with calibrated(model, images(64)) as (task, calibration):
        units = even_order(task.groups)[:6]
        damage = Damage.of_cut(model, task.groups, units)
        cut(model, task.groups, units)
        done = repair(model, damage, [Refit(calibration, task), RestateNorms(calibration, task)])
    assert {"first.1", "second.0", "second.1"} <= done.layers and done.layers.isdisjoint(
        ["third.0", "third.1"]
    )
    assert done.notes == ("not refitted: third.0 (its weights are used in several places).",)
    before = {name: each.clone() for name, each in model.state_dict().items()}
    assert EstimateNorms(task, 0).mend(model, damage, done.layers).layers == {"third.1"}
    changed = {name for name, each in model.state_dict().items() if not torch.equal(each, before[name])}
    assert {name.rpartition(".")[0] for name in changed} == {"third.1"}


@pytest.mark.filterwarnings("ignore")
def test_such_a_norm_keeps_its_scale_so_that_new_statistics_can_mend_it():
    dense = LateLayerTwice().eval()
    refitted, plain = (
        prunetune.prune(dense, "l1", 0.7, images(64), refit=on, scope="layer") for on in (True, False)
    )
    assert torch.equal(refitted.third[1].weight, plain.third[1].weight)
