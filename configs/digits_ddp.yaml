# As digits.yaml, in two processes. Each takes half of every global batch.
seed_everything: 0
trainer:
  accelerator: auto
  strategy: ddp
  devices: 2
  default_root_dir: runs/digits_ddp
  max_epochs: 15
  callbacks:
    - class_path: torchdnf.training.FieldInspector
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last}
model:
  class_path: torchdnf.training.MapModule
  init_args:
    som:
      class_path: torchdnf.FieldMap
      init_args: {shape: [14, 14], in_features: 64}
data:
  class_path: torchdnf.training.DigitsData
  init_args: {batch_size: 32}
