"""A file that `torch.save` wrote, and a model's header, name each class and hook by its module."""

import json
import subprocess
import sys

EDMD_BLOCK = ["BothSigns", "Gaussians", "KoopmanBlock", "Monomials", "Shape", "TokenBlock"]
# Users' files hold these names. After a move, add the new name here, and keep the old one working.
STORED = {
    # Those of the releases.
    "trainables.models.attention": ["SplitAttention"],
    "trainables.models.cifar_resnet": ["PaddedBlock", "PreActivatedBottleneck"],
    "trainables.models.cnn": ["ResidualBlock"],
    "trainables.models.own": ["InTargetUnits", "_logits"],
    "trainables.methods.edmd.block": EDMD_BLOCK,
    "trainables.methods.edmd.tensor_train": ["TensorTrain"],
    # Those that a file gets today.
    "trainables.models.adapting.adoption": ["InTargetUnits", "_logits"],
    "trainables.models.adapting.attention": ["SplitAttention"],
    "trainables.models.builtin.residual": ["PaddedBlock", "PreActivatedBottleneck", "ResidualBlock"],
}
RESOLVE = """
import io, json, pickle, sys

stored = json.loads(sys.argv[1])
for module, names in stored.items():
    for name in names:
        found = pickle.Unpickler(io.BytesIO()).find_class(module, name)
        assert name in stored.get(found.__module__, ()), f"{found} is saved under a name that is not listed"
"""


def test_every_stored_name_resolves_in_a_fresh_process():
    subprocess.run([sys.executable, "-c", RESOLVE, json.dumps(STORED)], check=True)
