# Ebrahimi and Klabjan: AlexNet on Flowers-102. Full scale; never run to its end.
name: paper-hgnp-alexnet-flowers102
model: {name: alexnet, pretrained: true}
data: {name: flowers102, image_size: 224}
train: {epochs: 20, batch_size: 32, lr: 0.001, weight_decay: 1e-4, schedule: constant, flip: true}
method_epochs: 475  # Room for every round of 100 units.
finetune: 50
effort: own
budgets: [0.9, 0.7, 0.5, 0.4, 0.35]
seeds: [0]
trials: 100
search: {ranges: published, sampler: grid, confirm: all}
methods:
  taylor: {interval: 1, pace: count, score_batches: 1, min_width: 0}
  hgnp:
    {mu: 0.001, bound: 0.5, warmup_epochs: 5, interval: 5, neurons_per_round: 100,
     score_batches: 1, min_width: 0, penalty_in: [both, training, scoring]}
