# Figures 1 to 4 on an MLP, by the paper's protocol: Taylor starts from the trained model.
name: hgnp-mlp
model: {name: mlp, hidden: [256, 256]}
data: fashion-mnist
train: {epochs: 6, batch_size: 128, lr: 0.02, weight_decay: 5e-4}
finetune: 2
effort: own
budgets: [0.5, 0.2, 0.05, 0.02]
diagnostics: false
search: {ranges: published}
methods:
  taylor:
  hgnp: {mu: 0.001, bound: 0.5}
