# As tracker.yaml, with a process for each GPU, and half the batch in each. Lightning takes DDP where
# there are several. For two processes on a CPU, add --trainer.accelerator cpu --trainer.devices 2.
seed_everything: 0
trainer:
  accelerator: auto
  strategy: auto
  devices: auto
  default_root_dir: runs/tracker_ddp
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
  init_args: {batch_size: 8}
