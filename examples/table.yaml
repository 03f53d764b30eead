model: {name: mlp, hidden: [32, 32]}
data: {path: files/wines.csv, target: cultivar, val_fraction: 0.2}
train: {epochs: 10, batch_size: 16}
budgets: [0.3]
trials: 3
methods: [spline, l1]
