# A video tracker learns from the labeled clips in clips/. Then: torchdnf track --checkpoint
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/video
  max_epochs: 20
  callbacks:
    - class_path: torchdnf.training.FieldInspector
      init_args: {every: 4}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last}
model:
  class_path: torchdnf.training.VideoModule
  init_args:
    filter:
      class_path: torchdnf.FieldFilter
      init_args: {ndim: 2, sigma: 1.5, sublayers: 5, boundary: zeros}
data:
  class_path: torchdnf.training.VideoData
  init_args: {path: clips}
