# How far diabetes progresses in a year, from ten measurements. Scores are in the target's own units.
task: regression
metric: rmse   # or mae, r2
model: {name: mlp, hidden: [64, 64], batch_norm: true}
data: {path: files/diabetes.csv, target: progression, val_fraction: 0.2}
train: {epochs: 8, batch_size: 32, lr: 0.01}
effort: own   # each method trains as its paper says
budgets: [0.3]
trials: 3
