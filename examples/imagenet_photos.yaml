# A pretrained ResNet-18 at 70% of its MACs, with no fine-tuning: each method as published, and then refitted.
model: timm/resnet18.a1_in1k
# train/ and test/, with a folder for each ImageNet class. val_fraction leaves all of test/ for the test.
data: {path: photos/, val_fraction: 0.1, train_fraction: 0.4}
train: {epochs: 0, batch_size: 16, lr: 1e-4}  # For the methods that train.
method_epochs: 1
finetune: 0
effort: own
size: macs
budgets: [0.7]
trials: 2
seeds: [0]
diagnostics: false
methods: [spline, hgnp, edmd, spectral, koopman, l1, obs]
