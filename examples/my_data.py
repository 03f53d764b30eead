"""Return one Dataset, (train, test) or (train, val, test). A sample is a pair of input and label."""

import numpy as np
import torch
from torch.utils.data import Dataset, TensorDataset


class Noisy(Dataset):
    def __init__(self, clean, noise):
        self.clean, self.noise = clean, noise

    def __len__(self):
        return len(self.clean)

    def __getitem__(self, row):
        image, label = self.clean[row]
        return image + self.noise * torch.randn_like(image), label


def load(noise):
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    digits = TensorDataset(torch.from_numpy(images.astype(np.float32) / 16), torch.from_numpy(labels))
    train, val, test = torch.utils.data.random_split(digits, [0.7, 0.1, 0.2])
    return Noisy(train, noise), val, test
