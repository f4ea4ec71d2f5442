# A velocity field learns to hold a fast target among distractors, helped by a noisy command.
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/velocity
  max_epochs: 3
  callbacks:
    - class_path: torchdnf.training.FieldInspector
      init_args: {every: 3, snapshots: 3}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last}
model:
  class_path: torchdnf.training.TrackerModule
  init_args:
    cell:
      class_path: torchdnf.VelocityFieldCell
      init_args: {shape: [30, 30], sublayers: 4, shift: 3.0, tau: 1.0, dt: 0.25, integrator: euler}
    steps: 8
data:
  class_path: torchdnf.training.MovingTargetData
  init_args:
    {speed: 2.0, command_noise: 0.2, distractors: 20, variance: 0.0, length: 16, clips: 160, batch_size: 8}
