# Figures 4 and 5 and table 4 on a small VGG with BatchNorm, by the paper's protocol.
name: hgnp-cnn
model: {name: vgg, stages: [[16], [32], [64]]}
data: {name: fashion-mnist, val_fraction: 0.02, train_fraction: 0.1}
train: {epochs: 6, batch_size: 64, lr: 0.05, weight_decay: 5e-4}
finetune: 2
effort: own
budgets: [0.5, 0.2, 0.05]
diagnostics: false
search: {ranges: published}
methods:
  taylor:
  hgnp: {mu: 0.001, bound: 0.5}
  scoring-only: {method: hgnp, mu: 0.001, bound: 0.5, penalty_in: scoring}
  training-only: {method: hgnp, mu: 0.001, bound: 0.5, penalty_in: training}
