# Taylor on HGNP's schedule in cnn.yaml: 2 dense epochs, 4 rounds and 2 of fine-tuning.
name: hgnp-cnn-equal
model: {name: vgg, stages: [[16], [32], [64]]}
data: {name: fashion-mnist, val_fraction: 0.02, train_fraction: 0.1}
train: {epochs: 2, batch_size: 64, lr: 0.05, weight_decay: 5e-4}
method_epochs: 4
finetune: 2
effort: own
budgets: [0.5, 0.2, 0.05]
diagnostics: false
search: {ranges: published}
methods:
  taylor:
