# A trained network, pruned by two of our methods and one of yours.
model: {factory: "my_net.py:Net", args: {width: 32}, weights: files/net.pt, round_to: 8}
data: {path: files/digits.npz}
train: {epochs: 0, batch_size: 64, optimizer: adam}   # no epochs: the weights are the dense model
finetune: {epochs: 2}
budgets: [0.3]
trials: 4
seeds: [0, 1]
methods:
  l1:
  koopman:
  spread: {method: "my_method.py:Spread", power: {low: 0.5, high: 4}}
