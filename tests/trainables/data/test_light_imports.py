"""Data in memory needs none of the libraries that read files, or that keep a cache."""

import subprocess
import sys

PROGRAM = """
import sys
import torch

sys.modules.update(dict.fromkeys(sys.argv[1:]))  # Importing any of them is then an error.

import trainables.data.sources.loading, trainables.storage.stage_files, trainables.storage.trial_files
from trainables.data.sources.torch.prune_data import read_given

arrays = torch.randn(9, 3), torch.arange(9) % 2
for given in (arrays, torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*arrays), 4)):
    assert len(read_given(given, "classification").example()) == 4
"""
OTHERS = "pyarrow pandas PIL torchvision platformdirs filelock psutil sqlalchemy yaml rich"


def test_tensors_and_loaders_are_read_without_the_other_libraries():
    subprocess.run([sys.executable, "-c", PROGRAM, *OTHERS.split()], check=True)
