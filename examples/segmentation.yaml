# A U-Net at half of its MACs, trained and ranked by your own loss and score.
task: my_task.py:Segmentation
model: {factory: "my_task.py:UNet"}
data: {path: files/discs.npz}
train: {epochs: 6, batch_size: 16, optimizer: adam, lr: 0.01}
finetune: {epochs: 3}
effort: own   # each method trains as its paper says
size: macs
budgets: [0.5]
trials: 2
methods: [spline, hgnp, edmd, spectral, koopman, l1, magnitude]
