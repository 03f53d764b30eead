"""Classifies the test digits with an exported file. It needs neither prunetune nor my_net.py."""

import json
import sys
from pathlib import Path

import numpy as np

path = sys.argv[1]
about = json.loads(Path(f"{path}.json").read_text(encoding="utf-8"))
digits = np.load("files/digits.npz")
inputs = digits["x_test"]
if not about["raw"]:  # An export with --no-raw leaves the normalisation to its caller.
    scale = about["preprocessing"]
    inputs = ((inputs - np.array(scale["mean"])) / np.array(scale["std"])).astype(np.float32)

if path.endswith(".onnx"):
    import onnxruntime

    (logits,) = onnxruntime.InferenceSession(path).run(None, {"input": inputs})
else:
    import torch

    logits = torch.export.load(path).module()(torch.from_numpy(inputs)).detach().numpy()

predicted = np.array(about["classes"])[logits.argmax(axis=1)]
print("accuracy", (predicted == digits["y_test"].astype(str)).mean())
