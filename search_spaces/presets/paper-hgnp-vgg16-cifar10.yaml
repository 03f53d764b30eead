# Ebrahimi and Klabjan: VGG-16 on CIFAR-10. Full scale; never run to its end.
name: paper-hgnp-vgg16-cifar10
model: vgg16
data: cifar10
train: {epochs: 200, batch_size: 128, lr: 0.1, weight_decay: 5e-4, flip: true}
method_epochs: 265  # Room for every round of 100 units.
finetune: 20
effort: own
budgets: [0.8, 0.5, 0.2, 0.1, 0.05]
seeds: [0]
trials: 100
search: {ranges: published, sampler: grid, confirm: all}
methods:
  taylor: {interval: 1, pace: count, score_batches: 1, min_width: 0}
  hgnp:
    {mu: 0.001, bound: 0.5, warmup_epochs: 50, interval: 5, neurons_per_round: 100,
     score_batches: 1, min_width: 0}
