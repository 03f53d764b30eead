model: {name: resnet18}   # or any of torchvision's; `pretrained: true` starts from ImageNet's weights
data: {path: files/photos, image_size: 16}
train: {epochs: 2, batch_size: 64, optimizer: adam, lr: 0.0003}
finetune: {epochs: 1}
size: macs
budgets: [0.5]
trials: 2
methods: [l1, spline]
