# Taylor on HGNP's schedule in mlp.yaml: 2 dense epochs, 4 rounds and 2 of fine-tuning.
name: hgnp-mlp-equal
model: {name: mlp, hidden: [256, 256]}
data: fashion-mnist
train: {epochs: 2, batch_size: 128, lr: 0.02, weight_decay: 5e-4}
method_epochs: 4
finetune: 2
effort: own
budgets: [0.5, 0.2, 0.05, 0.02]
diagnostics: false
search: {ranges: published}
methods:
  taylor:
