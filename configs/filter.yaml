# A filter behind an encoder learns to follow the positions in your own .npz files.
# The field is 20 × 20 cells. For other inputs than vectors, name another encoder.
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/filter
  max_epochs: 10
  callbacks:
    - class_path: torchdnf.training.FieldInspector
      init_args: {every: 10, snapshots: 3}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last}
model:
  class_path: torchdnf.training.FilterModule
  init_args:
    filter:
      class_path: torchdnf.FieldFilter
      init_args: {ndim: 2, boundary: zeros}
    encoder:
      class_path: torch.nn.LazyLinear
      init_args: {out_features: 400}
    shape: [20, 20]
data:
  class_path: torchdnf.training.SequenceData
  init_args: {path: sequences.npz}
