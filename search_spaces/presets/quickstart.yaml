# The best small network at two sizes, on scikit-learn's 8x8 digits. Needs no download.
name: quickstart
model: {name: mlp, hidden: [64, 64, 64]}
data: {name: digits, val_fraction: 0.2}
train: {epochs: 8, batch_size: 32, optimizer: sgd, lr: 0.02}
finetune: {epochs: 3}
effort: equal  # Every model gets the same epochs in all. With `own`, each trains as its paper says.
budgets: [0.5, 0.2]  # Shares of the parameters. Without them size is searched too, as in digits-front.
trials: 5
seeds: [0, 1, 2]
methods:  # A value is fixed, a list is a choice, {low, high} is a range. `prunetune list` shows them all.
  spline: {rho: {low: 0.01, high: 0.4, log: true}}
  hgnp: {mu: {low: 1e-4, high: 1e-1, log: true}, bound: {low: 0.1, high: 10, log: true}}
  edmd: {span: "fc1:act3", rank: {low: 3, high: 24, log: true}}  # Each rank's dictionary_size fills the budget.
  spectral:  # Each trial's percentile is the least that fits the budget.
  koopman:  # Empty: the default ranges, here every epoch.
  magnitude:
  l1:
  random:
  scratch:
  obs:
