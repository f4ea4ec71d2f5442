# A field organises patches of photographs into oriented filters, with pinwheels.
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
    online: true
    som:
      class_path: torchdnf.FieldMap
      init_args: {shape: [20, 20], in_features: 121, distance: cosine}
data:
  class_path: torchdnf.training.PatchesData
  init_args: {size: 11, whiten: true, batch_size: 500}
