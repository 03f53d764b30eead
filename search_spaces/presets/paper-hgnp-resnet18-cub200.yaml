# Ebrahimi and Klabjan: ResNet-18 on CUB-200. Full scale; never run to its end.
name: paper-hgnp-resnet18-cub200
model: {name: resnet18, pretrained: true}
data: {name: cub200, image_size: 160}
train: {epochs: 60, batch_size: 32, lr: 0.001, weight_decay: 1e-4, schedule: constant}
method_epochs: 170  # Room for every round of 100 units.
finetune: 20
effort: own
budgets: [0.8, 0.5, 0.2, 0.1, 0.05]
seeds: [0]
trials: 100
search: {ranges: published, sampler: grid, confirm: all}
methods:
  taylor: {interval: 1, pace: count, score_batches: 1, min_width: 0}
  hgnp:
    {mu: 0.001, bound: 0.5, warmup_epochs: 25, interval: 5, neurons_per_round: 100,
     score_batches: 1, min_width: 0}
