# Figures 2 and 3, on half of MNIST, with 8 epochs in place of 20.
name: koopman-early
model: mnistnet
data: {name: mnist, val_fraction: 0.05, train_fraction: 0.5}
train: {epochs: 8, batch_size: 128, lr: 0.001, nesterov: true, schedule: constant}
finetune: 1
effort: own
budgets: [0.25, 0.0625, 0.015625]  # Compression 4, 16 and 64.
search: {ranges: published, sampler: grid, confirm: all}
methods:
  kmp: {method: koopman, epoch: [1, 8], finish_training: false}
  magnitude: {epoch: [1, 8], finish_training: false}
  layer_shuffle: {epoch: 1, finish_training: false}
