# You et al.: ResNet-50 on ImageNet. Full scale; never run to its end.
name: paper-spline-resnet50-imagenet
model: resnet50
data: {name: imagenet, image_size: 224, val_fraction: 0.02}
train:
  {epochs: 90, batch_size: 256, lr: 0.1, weight_decay: 1e-4, schedule: step, milestones: [0.3333, 0.6666],
   flip: true, crop: 16}
finetune: 0  # The early-bird ticket trains for the rest of the 90 epochs.
effort: own
size: units
budgets: [0.7, 0.5]
seeds: [0]
trials: 100
search: {ranges: published, sampler: grid, confirm: all}
methods:
  spline: {rho: 0.05, scope: global, early_bird: true}
  sfp:
