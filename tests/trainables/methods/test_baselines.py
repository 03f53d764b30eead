import torch
from torch.nn.utils import prune

from tests.helpers import make_task
from trainables.dense import DenseRun
from trainables.methods import make_method


def test_magnitude_is_torchs_global_pruning():
    task = make_task()
    masks = make_method("magnitude", {}, task, 0, 0.3).prune().masks
    peer = DenseRun(0).final(task).model
    targets = [(peer.get_submodule(name.split(".")[0]), name.split(".")[1]) for name in masks]
    prune.global_unstructured(
        targets, prune.L1Unstructured, amount=task.dense_params - int(0.3 * task.dense_params)
    )
    for name, mask in masks.items():
        assert torch.equal(mask, peer.get_buffer(f"{name}_mask"))


def test_l1_is_torchs_structured_pruning():
    task = make_task(size="units")
    small, peer = make_method("l1", {}, task, 0, 0.5).prune().model, DenseRun(0).final(task).model
    kept = prune.ln_structured(peer.fc1, "weight", amount=0.5, n=1, dim=0).weight_mask[:, 0].bool()
    assert torch.equal(small.fc1.weight, peer.fc1.weight_orig[kept])


def test_random_depends_on_the_seed():
    first, second = (
        make_method("random", {"kind": "mask"}, make_task(), seed, 0.5).prune() for seed in (0, 1)
    )
    assert 0.4 < (first.masks["fc1.weight"] == second.masks["fc1.weight"]).float().mean() < 0.6
