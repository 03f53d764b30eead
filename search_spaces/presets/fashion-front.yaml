# Every method's accuracy against size, for the network and data of fashion-mlp.
name: fashion-front
model: {name: mlp, hidden: [256, 256, 256], activation: relu}
data: {name: fashion-mnist}
train: {epochs: 6, batch_size: 128, optimizer: sgd, lr: 0.02}
finetune: {epochs: 2}
trials: 10
seeds: [0, 1, 2]
methods:  # Empty: the default ranges, which `prunetune list` shows.
  spline:
  hgnp:
  # The paper's span leaves the first layer whole, and that is 60% of this network.
  edmd: {span: "fc1:act3", dictionary_size: {low: 785, high: 1040}, rank: {low: 4, high: 64, log: true}}
  spectral:
  koopman:
  magnitude:
  l1:
  random:
  scratch:
  obs:
