# Figures 1, 2 and 4 after an epoch of refinement.
name: koopman-refined
model: mnistnet
data: {name: mnist, val_fraction: 0.05, train_fraction: 0.5}
train: {epochs: 8, batch_size: 128, lr: 0.001, nesterov: true, schedule: constant}
finetune: 1
budgets: [0.5, 0.0625, 0.015625]  # Compression 2, 16 and 64.
trials: 100
search: {ranges: published, sampler: grid, confirm: all}
methods:
  kmp: {method: koopman, epoch: [1, 8], finish_training: false}
  magnitude: {epoch: [1, 8], finish_training: false}
  layer_shuffle: {epoch: [1, 8], finish_training: false}
  random: {kind: mask}
  kgp: {method: koopman, score: gradient, epoch: 8}
  jgp: {method: gradient, times_weight: false, epoch: 8}
