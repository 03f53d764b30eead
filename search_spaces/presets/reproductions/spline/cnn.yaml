# Table 5 and figure 9, on a small VGG and a tenth of Fashion-MNIST.
name: spline-cnn
model: {name: vgg, stages: [[16], [32], [64, 64]]}
data: {name: fashion-mnist, val_fraction: 0.02, train_fraction: 0.1}
train: {epochs: 40, batch_size: 64, lr: 0.05, weight_decay: 1e-4, schedule: step}
finetune: {epochs: 4, lr: 0.01}
effort: own
# In parameters, so that all methods are of one size. Spline then loses 30, 50 and 70% of each layer's units.
budgets: [0.495, 0.255, 0.092]
search: {ranges: published, sampler: grid, confirm: all}
methods:
  slimming: {l1: 1e-4}
  spline: {rho: [0.05, 0.01, 0.4]}
  early-bird: {method: spline, rho: 0.05, early_bird: true}
