# A sheet learns oriented receptive fields from bars, in a map with pinwheels.
# For your own images, pass --data.images FOLDER. docs/cortex.md has the rates that suit them.
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/cortex
  max_epochs: 1
  callbacks:
    - class_path: torchdnf.training.FieldInspector
      init_args: {snapshots: 4}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last}
model:
  class_path: torchdnf.training.SheetModule
  init_args:
    sheet:
      class_path: torchdnf.HebbianSheet
      init_args: {shape: [48, 48], in_channels: 2, kernel_size: 13}
data:
  class_path: torchdnf.training.SceneData
  init_args: {images: bars, size: 36, count: 10000}
