# Every method's accuracy against size, on scikit-learn's 8x8 digits. Needs no download.
name: digits-front
model: {name: mlp, hidden: [64, 64, 64]}
data: {name: digits, val_fraction: 0.2}
train: {epochs: 12, batch_size: 32, optimizer: sgd, lr: 0.02}
finetune: {epochs: 3}
# With no `budgets`, size is searched too, and each method gives a front.
# To find the best model at given sizes instead, add for example: budgets: [0.5, 0.2]
trials: 10
seeds: [0, 1, 2]
methods:  # A value is fixed, a list is a choice, {low, high} is a range. `prunetune list` shows them all.
  spline: {rho: {low: 0.01, high: 0.4, log: true}}
  hgnp: {mu: {low: 1e-4, high: 1e-1, log: true}, bound: {low: 0.1, high: 10, log: true}}
  edmd: {span: "fc1:act3", dictionary_size: {low: 66, high: 160, log: true}, rank: {low: 3, high: 24, log: true}}
  spectral: {percentile: {low: 20, high: 95}}
  koopman:  # Empty: the default ranges, here every epoch.
  magnitude:
  l1:
  random:
  scratch:
  obs:
