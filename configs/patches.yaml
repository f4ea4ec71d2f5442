# A field organises patches of photographs into oriented filters, with pinwheels.
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/patches
  max_epochs: 3
  callbacks:
    - class_path: torchdnf.training.FieldInspector
      init_args: {every: 3, snapshots: 3}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last}
model:
  class_path: torchdnf.training.MapModule
  init_args:
    online: true
    som:
      class_path: torchdnf.FieldMap
      init_args:
        shape: [32, 32]
        in_features: 121
        distance: cosine
        gate:  # wider than the default, for a smoother map
          class_path: torchdnf.maps.ExcitationGate
          init_args:
            kernel: {class_path: torchdnf.Gaussian, init_args: {amplitude: 0.5, sigma: 1.5}}
data:
  class_path: torchdnf.training.PatchesData
  init_args: {size: 11, whiten: true, batch_size: 500}
