# Figure 10: against magnitude pruning of the same layers, after fine-tuning.
name: edmd-fine-tuned
model: {name: edmd-mlp, ignore: [fc1, out]}
data: {name: mnist, val_fraction: 0.05}
train: {epochs: 14, batch_size: 64, optimizer: adadelta, lr: 1.0, schedule: exponential, gamma: 0.7}
finetune: 5
effort: own
# 15,910 parameters lie outside the span. These leave it 0.2, 0.3, 0.4, 0.6 and 0.8 of its 1,680.
budgets: [0.9236, 0.9332, 0.9427, 0.9618, 0.981]
seeds: [0, 1, 2]
search: {ranges: published, sampler: grid, scheduler: none}
methods:
  edmd: {span: "fc2:act5", epsilon: 0.001, rank: [null, 6, 8, 10, 12], truncation: svd}
  unstructured: {method: magnitude, epoch: 14}
  structured: {method: l1, scope: layer}
