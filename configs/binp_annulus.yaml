# A BINP ring, never reset, lays itself round an annulus (Alecu et al. 2011).
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/binp_annulus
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
      class_path: torchdnf.FieldMap
      init_args:
        shape: [30]
        in_features: 2
        reset: false
        steps: 100
        learning_rate: 0.0002
        cell:
          class_path: torchdnf.presets.binp
          init_args: {size: [30]}
        tuning: {class_path: torchdnf.maps.GaussianTuning, init_args: {width: 0.3162}}
        gate: {class_path: torchdnf.maps.PotentialGate}
data:
  class_path: torchdnf.training.AnnulusData
