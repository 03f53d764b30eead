# Redman et al.: MnistNet on MNIST. Full scale; never run to its end.
name: paper-koopman-mnistnet
model: mnistnet
data: {name: mnist, val_fraction: 0.05}
train: {epochs: 20, batch_size: 128, lr: 0.001, nesterov: true, schedule: constant}
finetune: 1
effort: own
budgets: [0.5, 0.25, 0.125, 0.0625, 0.03125, 0.015625]  # Compression 2 to 64.
trials: 100
search: {ranges: published, sampler: grid, confirm: all}
methods:
  kmp: {method: koopman, epoch: [1, 20], finish_training: false}
  magnitude: {epoch: [1, 20], finish_training: false}
  layer_shuffle: {epoch: [1, 20], finish_training: false}
  random: {kind: mask}
  kgp: {method: koopman, score: gradient, epoch: 20}
  jgp: {method: gradient, times_weight: false, epoch: 20}
  ggp: {method: gradient, epoch: 20}
