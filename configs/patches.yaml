# A field organises patches of photographs into oriented edges.
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/patches
  max_epochs: 5
  callbacks:
    - class_path: torchdnf.training.FieldInspector
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last}
model:
  class_path: torchdnf.training.MapModule
  init_args:
    som:
      class_path: torchdnf.FieldMap
      init_args: {shape: [16, 16], in_features: 64}
data:
  class_path: torchdnf.training.PatchesData
  init_args: {size: 8}
