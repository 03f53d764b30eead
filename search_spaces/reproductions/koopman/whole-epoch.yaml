# Figure 3 at epoch 1 on all of MNIST, so that the epoch has about as many snapshots as the paper's.
name: koopman-whole-epoch
model: mnistnet
data: {name: mnist, val_fraction: 0.05}
train: {epochs: 1, batch_size: 128, lr: 0.001, nesterov: true, schedule: constant}
finetune: 0
budgets: [0.5, 0.25, 0.125, 0.0625, 0.03125, 0.015625]  # Compression 2 to 64.
search: {ranges: published}
methods:
  kmp: {method: koopman, epoch: 1}
