# Tables 2 and 3, and the two truncations at equal size.
name: edmd-dictionaries
model: edmd-mlp
data: {name: mnist, val_fraction: 0.05}
train: {epochs: 14, batch_size: 64, optimizer: adadelta, lr: 1.0, schedule: exponential, gamma: 0.7}
finetune: 0
effort: own
seeds: [0, 1, 2, 3, 4]
trials: 100
search: {ranges: published, sampler: grid, confirm: all}
methods:
  monomial: {method: edmd, dictionary: monomial, degree: [1, 2, 3], rank: null}
  rbf: {method: edmd, dictionary_size: [231, 1771], epsilon: 0.001, rank: null}
  truncated: {method: edmd, dictionary_size: 40, epsilon: 0.001, rank: [4, 6, 8, 10], truncation: [svd, data]}
