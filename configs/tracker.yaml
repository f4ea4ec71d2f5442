# A field learns by gradient descent to follow a target among distractors.
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/tracker
  max_epochs: 6
  callbacks:
    - class_path: torchdnf.training.FieldInspector
      init_args: {every: 6, snapshots: 3}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last}
model:
  class_path: torchdnf.training.TrackerModule
data:
  class_path: torchdnf.training.MovingTargetData
