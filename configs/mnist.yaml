# A field organises MNIST, which is downloaded to data/.
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/mnist
  max_epochs: 2
  callbacks:
    - class_path: torchdnf.training.FieldInspector
      init_args: {snapshots: 3}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last}
model:
  class_path: torchdnf.training.MapModule
  init_args:
    som:
      class_path: torchdnf.FieldMap
      init_args: {shape: [20, 20], in_features: 784}
data:
  class_path: torchdnf.training.VisionData
  init_args: {name: MNIST, root: data}
