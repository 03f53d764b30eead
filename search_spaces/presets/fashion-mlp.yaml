# The best 784-256-256-256-10 network at three sizes, on all of Fashion-MNIST.
name: fashion-mlp
model: {name: mlp, hidden: [256, 256, 256], activation: relu}
data: {name: fashion-mnist}
train: {epochs: 6, batch_size: 128, optimizer: sgd, lr: 0.02}
finetune: {epochs: 2}
budgets: [0.5, 0.2, 0.05]
trials: 5
seeds: [0, 1, 2]
methods:  # Empty: the default ranges, which `prunetune list` shows.
  spline:
  hgnp:
  edmd:
  spectral:
  koopman:
  magnitude:
  l1:
  random:
  scratch:
  obs:
