# timm's pretrained ResNet-18, fine-tuned on 3,000 photos and cut to half of its MACs.
# It needs the timm extra, and CIFAR-10 as train/CLASS/*.jpg and test/CLASS/*.jpg.
name: timm-cifar10
model: {name: timm/resnet18.a1_in1k, round_to: 8}
data: {path: cifar10, image_size: 32, val_fraction: 0.02, train_fraction: 0.0612}
train: {epochs: 3, batch_size: 64, optimizer: adamw, lr: 0.004, flip: true}
method_epochs: 3
finetune: {epochs: 2}
effort: own
size: macs
budgets: [0.5]
trials: 1
seeds: [0]
diagnostics: false
methods: [hgnp, spline, koopman, l1]
