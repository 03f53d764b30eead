"""One method on a model in memory: no study, and no Ray."""

import torch
from sklearn.datasets import load_digits
from torch import nn

import prunetune

torch.manual_seed(0)
x, y = map(torch.tensor, load_digits(return_X_y=True))
x = x.float() / 16
model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
optimizer = torch.optim.Adam(model.parameters(), 0.01)
for _ in range(100):
    nn.functional.cross_entropy(model(x[:1400]), y[:1400]).backward()
    optimizer.step()
    optimizer.zero_grad()

small = prunetune.prune(model, "spline", keep=0.2, data=(x[:1400], y[:1400]), rho=0.05, finetune=5)
print(prunetune.summarize(small), end="\n\n")

for name, net in (("dense", model), ("pruned", small)):
    right = (net(x[1400:]).argmax(dim=1) == y[1400:]).float().mean()
    print(f"{name}: {sum(p.numel() for p in net.parameters()):,} parameters, {right:.1%} right")
