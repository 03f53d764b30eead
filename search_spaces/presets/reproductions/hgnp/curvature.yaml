# Whether the penalty flattens the minimum. Nothing is pruned.
name: hgnp-curvature
model: {name: mlp, hidden: [256, 256]}
data: fashion-mnist
train: {epochs: 6, batch_size: 128, lr: 0.02, weight_decay: 5e-4}
finetune: 0
effort: own
trials: 100
search: {ranges: published, sampler: grid, confirm: all}
methods:
  hgnp: {keep: 1, mu: [0, 0.001, 0.01, 0.1], bound: 0.5}
