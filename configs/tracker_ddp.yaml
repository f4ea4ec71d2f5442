# As tracker.yaml, in two processes. Each takes half of every global batch.
seed_everything: 0
trainer:
  accelerator: auto
  strategy: ddp
  devices: 2
  default_root_dir: runs/tracker_ddp
  max_epochs: 6
  callbacks:
    - class_path: torchdnf.training.FieldInspector
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last}
model:
  class_path: torchdnf.training.TrackerModule
data:
  class_path: torchdnf.training.MovingTargetData
  init_args: {batch_size: 8}
