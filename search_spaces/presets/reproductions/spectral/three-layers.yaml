# Figure 4, with 12 epochs in place of 100.
name: spectral-three-layers
model: {name: mlp, hidden: [500, 500, 500], activation: elu, bias: false}
data: {name: fashion-mnist, normalize: unit, val_fraction: 0.05}
train: {epochs: 12, batch_size: 200, optimizer: adam, lr: 0.001, schedule: constant}
finetune: 0
effort: own
size: units
budgets: [0.5, 0.3, 0.2, 0.1, 0.05]  # Percentiles 50 to 95.
seeds: [0, 1, 2]
trials: 100
search: {ranges: published, sampler: grid, confirm: all}
methods:
  l1: {scope: global}
  post: {method: spectral, protocol: post}
  pre: {method: spectral, protocol: pre}
