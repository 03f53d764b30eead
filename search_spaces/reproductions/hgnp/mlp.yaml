# Figures 1 to 5 and table 4, on an MLP and Fashion-MNIST.
name: hgnp-curves
model: {name: mlp, hidden: [256, 256]}
data: fashion-mnist
train: {epochs: 6, batch_size: 128, lr: 0.02, weight_decay: 5e-4}
finetune: 2
budgets: [0.5, 0.2, 0.05, 0.02]
trials: 100
search: {ranges: published, sampler: grid, confirm: all}
methods:
  taylor:
  hgnp: {mu: 0.001, bound: 0.5}
  scoring-only: {method: hgnp, mu: 0.001, bound: 0.5, penalty_in: scoring}
  training-only: {method: hgnp, mu: 0.001, bound: 0.5, penalty_in: training}
  hybrid: {method: hgnp, mu: 0.001, bound: 0.5, switch_keep: 0.48}  # The lowest threshold of table 4.
