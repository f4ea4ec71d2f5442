# Kohonen's map on scikit-learn's handwritten digits.
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/digits_kohonen
  max_epochs: 15
  callbacks:
    - class_path: torchdnf.training.FieldInspector
      init_args: {every: 15, snapshots: 3}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last}
model:
  class_path: torchdnf.training.MapModule
  init_args:
    som:
      class_path: torchdnf.KohonenMap
      init_args: {shape: [14, 14], in_features: 64}
data:
  class_path: torchdnf.training.DigitsData
