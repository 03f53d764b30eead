# You et al.: VGG-16 on CIFAR-100. Full scale; never run to its end.
name: paper-spline-vgg16-cifar100
model: vgg16
data: cifar100
train: {epochs: 160, batch_size: 256, lr: 0.1, weight_decay: 1e-4, schedule: step, flip: true, crop: 4}
finetune: 160
effort: own
size: units
budgets: [0.7, 0.5, 0.3]
trials: 100
search: {ranges: published, sampler: grid, confirm: all}
methods:
  slimming: {l1: 1e-4}
  # Table 6's training costs leave room for the ticket and one retraining, not for the dense run's rest too.
  spline: {rho: 0.05, scope: [layer, global], early_bird: [false, true], finish_training: false}
  thinet:
  scratch: {init: [random, layerwise]}
