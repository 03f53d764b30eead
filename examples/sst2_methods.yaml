# The five methods, l1 and obs on DistilBERT: each as published, and then refitted. Small enough for 2 cores.
model: hf/distilbert/distilbert-base-uncased-finetuned-sst-2-english
data: {path: sst2/train.tsv, test: sst2/dev.tsv, text: sentence, target: label, val_fraction: 0.01, train_fraction: 0.015}
size: macs
budgets: [0.5]
calibration: 384
method_epochs: 1
finetune: 0
effort: own
trials: 2
seeds: [0]
diagnostics: false
methods: [spline, hgnp, edmd, spectral, koopman, l1, obs]
