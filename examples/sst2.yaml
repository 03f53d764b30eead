model: hf/distilbert/distilbert-base-uncased-finetuned-sst-2-english
data: {path: sst2/train.tsv, test: sst2/dev.tsv, text: sentence, target: label, val_fraction: 0.01}
size: macs
budgets: [0.5, 0.25, 0.125]
calibration: 3072
finetune: 0
trials: 1
methods: [obs]
