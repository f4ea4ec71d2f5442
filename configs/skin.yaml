# A cortex maps a patch of skin. After four epochs the middle of the skin goes numb, and the units
# that stood for it find other places (Detorakis & Rougier 2012). Look at measured_fields.
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/skin
  max_epochs: 10
  callbacks:
    - class_path: torchdnf.training.FieldInspector
      init_args: {every: 10, snapshots: 3}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last}
model:
  class_path: torchdnf.training.MapModule
  init_args:
    online: true
    som:
      class_path: torchdnf.presets.skin_map
      init_args: {shape: [32, 32], in_features: 256}
data:
  class_path: torchdnf.training.TouchData
  init_args: {lesion_epoch: 4}
