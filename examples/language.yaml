task: language
model: hf/HuggingFaceTB/SmolLM2-135M
data: {path: validation.txt, test: test.txt, max_length: 128, max_windows: 24, train_fraction: 0.03}
train: {batch_size: 4}
budgets: [0.8]
methods: {spline: &refit {refit: true}, hgnp: *refit, edmd: *refit, spectral: *refit, koopman: {}, obs: {}, l1: *refit}
trials: 1
seeds: [0]
effort: own
