model: {name: mlp, hidden: [64, 64]}
data: {factory: "my_data.py:load", args: {noise: 0.1}}
train: {epochs: 5, batch_size: 32, lr: 0.05}
budgets: [0.3]
trials: 3
methods: [l1, hgnp]
