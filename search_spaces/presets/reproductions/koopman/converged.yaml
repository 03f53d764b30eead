# Figure 1, on half of MNIST. Three fast epochs near the minimum; the fourth is recorded, at the paper's rate.
name: koopman-converged
model: mnistnet
data: {name: mnist, val_fraction: 0.05, train_fraction: 0.5}
train: {epochs: 4, batch_size: 128, lr: 0.05, nesterov: true, schedule: step, milestones: [0.75], gamma: 0.02}
finetune: {epochs: 1, lr: 0.001, schedule: constant}
effort: own
budgets: [0.5, 0.25, 0.0625, 0.015625]  # Compression 2, 4, 16 and 64.
search: {ranges: published}
methods:
  kmp: {method: koopman, epoch: 4}
  magnitude: {epoch: 4}
  random: {kind: mask}
