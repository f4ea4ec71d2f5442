# A BINP torus learns an orientation map under the sharp tuning (Alecu et al. 2011).
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/binp_orientations
  max_epochs: 1
  callbacks:
    - class_path: torchdnf.training.FieldInspector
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
        shape: [16, 16]
        in_features: 1
        reset: false
        steps: 100
        learning_rate: 0.0002
        period: 3.141592653589793
        cell:
          class_path: torchdnf.presets.binp
          init_args: {size: [16, 16]}
        tuning: {class_path: torchdnf.maps.ExponentialTuning}
        gate: {class_path: torchdnf.maps.PotentialGate}
data:
  class_path: torchdnf.training.AnglesData
