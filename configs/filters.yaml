# A digit classifier: filters that a map learns without labels, then a field, then a readout.
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/filters
  max_epochs: 30
  callbacks:
    - class_path: torchdnf.training.FieldInspector
      init_args: {every: 30, snapshots: 3}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last}
model:
  class_path: torchdnf.training.SequentialModule
  init_args:
    learning_rate: 0.01
    layers:
      - class_path: torchdnf.MapConv2d
        init_args:
          kernel_size: 5
          padding: 2
          som:
            class_path: torchdnf.FieldMap
            # Slow, so that the layers after it can keep up.
            init_args: {shape: [6, 6], in_features: 25, learning_rate: 0.0002}
      - class_path: torchdnf.Settle
        init_args:
          cell:
            class_path: torchdnf.FieldCell
            init_args: {channels: 36}
      - class_path: torch.nn.Flatten
      - class_path: torch.nn.Linear
        init_args: {in_features: 2304, out_features: 10}
data:
  class_path: torchdnf.training.DigitsData
