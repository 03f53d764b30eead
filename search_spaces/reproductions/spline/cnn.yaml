# Table 5 and figure 9, on a small VGG and a fifth of Fashion-MNIST.
name: spline-cnn
model: {name: vgg, stages: [[16], [32], [64, 64]]}
data: {name: fashion-mnist, val_fraction: 0.05, train_fraction: 0.2}
train: {epochs: 20, batch_size: 128, lr: 0.1, weight_decay: 1e-4, schedule: step}
finetune: {epochs: 4, lr: 0.01}
size: units
budgets: [0.7, 0.5, 0.3]
trials: 100
search: {ranges: published, sampler: grid, confirm: all}
methods:
  slimming: {l1: 1e-4}
  spline: {rho: [0.05, 0.01, 0.4]}
  early-bird: {method: spline, rho: 0.05, early_bird: true}
  # A short run leaves the scales of different layers hard to compare. This one has spline's widths.
  slimming-by-layer: {method: slimming, l1: 1e-4, scope: layer}
