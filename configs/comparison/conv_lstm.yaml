# A convolutional LSTM.
# From the checkout: python -m torchdnf fit --config configs/comparison/conv_lstm.yaml
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/conv_lstm
  max_epochs: 5
  callbacks:
    - class_path: torchdnf.training.FieldInspector
      init_args: {every: 5, snapshots: 3}
model:
  class_path: torchdnf.training.TrackerModule
  init_args:
    cell: {class_path: experiments.studies.networks.ConvLSTM}
    steps: 1
    learning_rate: 0.005
data:
  class_path: torchdnf.training.MovingTargetData
  init_args: {batch_size: 8, occlusion: 4}
