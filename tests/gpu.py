"""python -m tests.gpu

Runs the CUDA tests, and then each method through `prunetune.prune` with a refit, on the GPU and on the CPU.
It needs no Ray, Optuna or MLflow. Without a GPU it runs the CPU's side alone. It exits with 1 on any fault.
"""

import copy
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import nn

import prunetune
from search_spaces.methods.registry import SETTINGS

ROOT = Path(__file__).parents[1]
CUDA_TESTS = ["worker/test_devices.py", "worker/test_recurrent_layers.py", "export/test_pt2_file.py"]
CPU, KEEP, TRAINING = torch.device("cpu"), 0.7, 1024
RECIPE = {"optimizer": "adam", "lr": 0.003, "batch_size": 32}
MOST_LOST = 0.1  # Two devices round differently, so a method that trains ends at another model on each.
RULED_OUT = {("transformer", "slimming")}  # That network has no BatchNorm.
LANGUAGE_CASES = [
    ("obs", {"depth": True}),
    ("obs", {"pattern": "2:4"}),
    ("edmd", {}),
    ("spline", {"uniform": False, "factorize": True}),
    ("koopman", {"pattern": "2:4"}),
    ("obs", {"kind": "mask"}),
    ("edmd", {"uniform": False}),
    ("hgnp", {}),
    ("spectral", {}),
    ("gradient", {}),
    ("thinet", {}),
    ("scratch", {"init": "layerwise", "pretrain_steps": 2}),
    ("l1", {"finetune": {"epochs": 1, "distill": 0.5}}),
]


def cnn():
    def block(inputs, outputs):
        return nn.Conv2d(inputs, outputs, 3, padding=1), nn.BatchNorm2d(outputs), nn.ReLU(), nn.MaxPool2d(2)

    head = nn.Flatten(), nn.Linear(128, 96), nn.ReLU(), nn.Linear(96, 64), nn.ReLU(), nn.Linear(64, 10)
    return nn.Sequential(*block(1, 16), *block(16, 32), *head)


class Transformer(nn.Module):
    """Each row of an image is a token."""

    def __init__(self):
        super().__init__()
        self.rows, self.positions = nn.Linear(8, 32), nn.Parameter(0.02 * torch.randn(8, 32))
        layer = nn.TransformerEncoderLayer(32, 4, 128, dropout=0, batch_first=True)
        self.encoder, self.out = nn.TransformerEncoder(layer, 2), nn.Linear(32, 10)

    def forward(self, images):
        return self.out(self.encoder(self.rows(images[:, 0]) + self.positions).mean(dim=1))


NETWORKS = {"cnn": cnn, "transformer": Transformer}


def noisy_patterns():
    """Training and test data: ten random 8x8 patterns under noise."""
    generator = torch.Generator().manual_seed(0)
    patterns, labels = torch.randn(10, 1, 8, 8, generator=generator), torch.arange(TRAINING + 500) % 10
    images = (patterns[labels] + 1.5 * torch.randn(len(labels), 1, 8, 8, generator=generator)) / 2
    return (images[:TRAINING], labels[:TRAINING]), (images[TRAINING:], labels[TRAINING:])


TRAIN, TEST = noisy_patterns()


def trained(network):
    torch.manual_seed(0)
    model = NETWORKS[network]()
    optimizer = torch.optim.Adam(model.parameters(), RECIPE["lr"])
    for rows in torch.arange(TRAINING).repeat(5).split(RECIPE["batch_size"]):
        nn.functional.cross_entropy(model(TRAIN[0][rows]), TRAIN[1][rows]).backward()
        optimizer.step()
        optimizer.zero_grad()
    return model.eval()


@dataclass(frozen=True)
class Run:
    predicted: torch.Tensor
    seconds: float
    peak_mib: float

    @property
    def accuracy(self):
        return agreement(self.predicted, TEST[1])


def agreement(first, second):
    return float((first == second).float().mean())


@torch.no_grad()
def predictions(model):
    return model.cpu()(TEST[0]).argmax(dim=1)


def run(dense, method, device):
    model = copy.deepcopy(dense).to(device)
    refit = {"refit": True} if "refit" in SETTINGS[method].model_fields else {}
    forget_peak(device)
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        small = prunetune.prune(model, method, KEEP, TRAIN, train=RECIPE, method_epochs=2, **refit)
    assert {each.device for each in small.parameters()} == {device}
    return Run(predictions(small), time.perf_counter() - started, peak_mib(device))


def forget_peak(device):
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    with suppress(OSError):  # Where a kernel lacks this file, the peak is that of all runs so far.
        Path("/proc/self/clear_refs").write_text("5")


def peak_mib(device):
    """The most that torch has allocated on a GPU, or the most that this whole process has held."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 2**20
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status.get("VmHWM", status["VmRSS"]).split()[0]) / 2**10


def compare(gpu, methods=SETTINGS, networks=NETWORKS):
    """Prints a row for each network and method, and returns the faults. `gpu` may be None."""
    devices, faults = [CPU, gpu] if gpu else [CPU], []
    titles = [f"{each.type} {title}" for each in devices for title in ("right", "as dense", "s", "MiB")]
    print_row("Network and method", [*titles, *["as on cpu"] * bool(gpu)])
    for network in networks:
        as_dense = predictions(dense := trained(network))
        print_row(f"{network} dense", [f"{agreement(as_dense, TEST[1]):.1%}"])
        for method in (each for each in methods if (network, each) not in RULED_OUT):
            try:
                runs = [run(dense, method, device) for device in devices]
            except Exception as error:
                faults.append(f"{network} {method}: {type(error).__name__}: {error}")
                continue
            cells = [cell for each in runs for cell in cells_of(each, as_dense)]
            same = agreement(runs[0].predicted, runs[-1].predicted)
            print_row(f"{network} {method}", [*cells, *[f"{same:.1%}"] * bool(gpu)])
            if runs[-1].accuracy < runs[0].accuracy - MOST_LOST:
                faults.append(f"{network} {method}: the GPU's model is far worse than the CPU's")
    return faults


def language_faults(gpu, cases=LANGUAGE_CASES):
    """Prunes a language model that lies on the CPU, with its blocks on `gpu`. Needs transformers."""
    from tests.support.language_models import perplexity, random_model, windows

    dense, faults = random_model(use_cache=False, tie_word_embeddings=False), []
    for method, settings in cases:
        try:
            with warnings.catch_warnings(action="ignore"):
                arguments = {"task": "language", "train": {"batch_size": 16}} | settings
                models = [
                    prunetune.prune(dense, method, 0.8, windows(24), device=each, **arguments)
                    for each in (CPU, gpu)
                ]
            on_the_cpu, there = map(perplexity, models)
            assert abs(there / on_the_cpu - 1) < MOST_LOST, f"perplexity {there:.4g}, not {on_the_cpu:.4g}"
        except Exception as error:
            faults.append(f"language {method} {settings}: {type(error).__name__}: {error}")
    return faults


def cells_of(run, as_dense):
    shares = run.accuracy, agreement(run.predicted, as_dense)
    return [*(f"{share:.1%}" for share in shares), f"{run.seconds:.1f}", f"{run.peak_mib:.0f}"]


def print_row(name, cells):
    print(f"{name:26}", *(f"{cell:>13}" for cell in cells), flush=True)


def run_cuda_tests(*options):
    """Whether they pass. conftest.py is left out, since it needs the libraries of the other tests."""
    files = [f"tests/trainables/{name}" for name in CUDA_TESTS]
    command = [sys.executable, "-m", "pytest", "-q", "--noconftest", "-k", "cuda", *options, *files]
    with tempfile.TemporaryDirectory() as cache:
        own = {"PRUNETUNE_CACHE": cache, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
        return subprocess.run(command, cwd=ROOT, env=os.environ | own).returncode == 0


def main():
    started, faults = time.perf_counter(), []
    torch.set_num_threads(min(torch.get_num_threads(), 4))  # More only slow such small networks down.
    if gpu := torch.device("cuda", 0) if torch.cuda.is_available() else None:
        print(f"{torch.cuda.get_device_name(gpu)}, torch {torch.__version__}", flush=True)
        faults += [] if run_cuda_tests() else ["the CUDA tests failed"]
    else:
        print(f"torch {torch.__version__} finds no GPU, so only the CPU's side runs, and no CUDA test.")
    faults += compare(gpu)
    if gpu and importlib.util.find_spec("transformers"):
        faults += language_faults(gpu)
    print(*faults, f"{len(faults)} faults, in {time.perf_counter() - started:.0f} s", sep="\n")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
