# A BINP field, never reset, organises scikit-learn's handwritten digits from a random start.
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/binp_digits
  max_epochs: 6
  callbacks:
    - class_path: torchdnf.training.FieldInspector
      init_args: {every: 6, snapshots: 3}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last}
model:
  class_path: torchdnf.training.MapModule
  init_args:
    online: true
    initialization: sample
    som:
      class_path: torchdnf.presets.binp_map
      init_args: {shape: [16, 16], in_features: 64, boundary: circular}
data:
  class_path: torchdnf.training.DigitsData
