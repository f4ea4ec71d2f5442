# A BINP torus, never reset, organises scikit-learn's handwritten digits.
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/binp_digits
  max_epochs: 6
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
        in_features: 64
        reset: false
        steps: 40
        learning_rate: 0.001
        cell:
          class_path: torchdnf.presets.binp
          init_args: {size: [16, 16]}
        tuning: {class_path: torchdnf.maps.ContrastTuning, init_args: {power: 4}}
        gate: {class_path: torchdnf.maps.PotentialGate}
data:
  class_path: torchdnf.training.DigitsData
