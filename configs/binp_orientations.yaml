# A BINP field, never reset, learns an orientation map on a torus.
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/binp_orientations
  max_epochs: 1
  callbacks:
    - class_path: torchdnf.training.FieldInspector
      init_args: {snapshots: 3}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last}
model:
  class_path: torchdnf.training.MapModule
  init_args:
    online: true
    initialization: sample
    som:
      class_path: torchdnf.presets.binp_map
      init_args: {shape: [16, 16], in_features: 1, boundary: circular, period: 3.141592653589793}
data:
  class_path: torchdnf.training.AnglesData
