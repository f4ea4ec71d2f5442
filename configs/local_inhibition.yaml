# A field with short connections only learns to hold a target, on a sheet of any size.
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/local_inhibition
  max_epochs: 3
  callbacks:
    - class_path: torchdnf.training.FieldInspector
      init_args: {every: 3, snapshots: 3}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last}
model:
  class_path: torchdnf.training.TrackerModule
  init_args:
    cell: {class_path: torchdnf.LocalInhibitionCell}
data:
  class_path: torchdnf.training.MovingTargetData
  init_args: {length: 16, clips: 400, batch_size: 8}
