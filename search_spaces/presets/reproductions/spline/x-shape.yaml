# Figure 2b: twenty lines, of which the X needs few.
name: spline-x-shape
model: {name: mlp, hidden: [20]}
data: x-shape
train: {epochs: 40, batch_size: 64, lr: 0.1}
finetune: {epochs: 10}
effort: own
size: units
budgets: [0.8, 0.6, 0.4, 0.2, 0.1]
trials: 100
search: {ranges: published, sampler: grid, confirm: all}
methods:
  spline: {rho: 0.05}
