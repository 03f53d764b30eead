"""What all trials of a study share."""

import hashlib
import json
from pathlib import Path

from torch import nn

from search_spaces.study import Study
from trainables.data.dataset import Dataset
from trainables.layers import norms_after
from trainables.measure import count_params
from trainables.models import build_model, model_source
from trainables.seeds import seeded
from trainables.surgery.discovery import find_groups
from trainables.surgery.sizing import Sizer


class Task:
    """The data, the architecture and the recipes. Built once on the driver, and sent to each worker."""

    def __init__(self, study: Study, data: Dataset, cache: Path) -> None:
        self.study = study
        self.data = data
        self.cache = cache
        self.method_recipe = study.train.lasting(study.method_epochs)

        dense, example = self.initial_model(seed=0), data.example()
        self.dense_params = count_params(dense)
        self.groups = find_groups(dense, example)
        self.norm_after = norms_after(dense, example)
        self.sizer = Sizer(dense, example, self.groups, study.size)

        identity = [study.model.model_dump(), model_source(study.model), data.fingerprint]
        self.fingerprint = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()

    def initial_model(self, seed: int) -> nn.Module:
        with seeded(seed, "initial weights"):
            return build_model(self.study.model, self.data.input_shape, self.data.classes)
