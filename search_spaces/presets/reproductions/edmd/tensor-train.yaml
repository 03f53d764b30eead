# Figure 2, with 1,000 snapshots in place of 10,000. No rank can pass that number, so none is bounded.
name: edmd-tensor-train
model: edmd-mlp
data: {name: mnist, val_fraction: 0.05}
train: {epochs: 14, batch_size: 64, optimizer: adadelta, lr: 1.0, schedule: exponential, gamma: 0.7}
finetune: 0
effort: own
search: {ranges: published, sampler: grid, confirm: all}
methods:
  tensor-train: {method: edmd, dictionary: tensor_train, degree: [1, 2, 3, 4], snapshots: 1000, max_tt_rank: 1000, rank: null}
