# A field with a kernel between 8 orientations learns to find a smooth curve among dashes.
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/contours
  max_epochs: 1
  callbacks:
    - class_path: torchdnf.training.FieldInspector
      init_args: {snapshots: 3}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last}
model:
  class_path: torchdnf.training.SequentialModule
  init_args:
    objective: detect
    learning_rate: 0.01
    layers:
      - class_path: torchdnf.Settle
        init_args:
          steps: 8
          cell:
            class_path: torchdnf.FieldCell
            init_args:
              kernel:
                class_path: torchdnf.CrossChannel
                init_args: {channels: 8, radius: 3, symmetric: true}
              afferent:  # a gain on the input
                class_path: torchdnf.Gaussian
                init_args: {amplitude: 0.5, sigma: 0.0, radius: 0}
              rate:  # nearly a ReLU, but a silent field still has a gradient
                class_path: torch.nn.Softplus
                init_args: {beta: 15}
              resting: -0.1
              dt: 0.5
data:
  class_path: torchdnf.training.ContourData
