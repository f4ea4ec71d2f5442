# Your own images, one subfolder per class: pass --data.init_args.root FOLDER.
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/image_folder
  max_epochs: 20
  callbacks:
    - class_path: torchdnf.training.FieldInspector
      init_args: {every: 20, snapshots: 3}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last}
model:
  class_path: torchdnf.training.MapModule
  init_args:
    som:
      class_path: torchdnf.FieldMap
      init_args: {shape: [10, 10], in_features: 3072}
data:
  class_path: torchdnf.training.VisionData
  init_args: {name: ImageFolder, root: data/images, size: 32}
