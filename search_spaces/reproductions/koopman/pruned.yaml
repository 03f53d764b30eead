# Figures 1 to 5 right after pruning, on half of MNIST, with 8 epochs in place of 20.
name: koopman-pruned
model: mnistnet
data: {name: mnist, val_fraction: 0.05, train_fraction: 0.5}
train: {epochs: 8, batch_size: 128, lr: 0.001, nesterov: true, schedule: constant}
finetune: 0
budgets: [0.5, 0.25, 0.125, 0.0625, 0.03125, 0.015625]  # Compression 2 to 64.
trials: 100
search: {ranges: published, sampler: grid, confirm: all}
methods:
  kmp: {method: koopman, epoch: [1, 8], finish_training: false}
  magnitude: {epoch: [1, 8], finish_training: false}
  layer_shuffle: {epoch: [1, 8], finish_training: false}
  random: {kind: mask}
  kgp: {method: koopman, score: gradient, epoch: 8}
  jgp: {method: gradient, times_weight: false, epoch: 8}
  ggp: {method: gradient, epoch: 8}
