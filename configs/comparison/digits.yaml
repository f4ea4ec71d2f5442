# A small CNN with a field on top follows one handwritten digit among others.
# From the checkout: python -m torchdnf fit --config configs/comparison/digits.yaml
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/digits
  max_epochs: 5
  callbacks:
    - class_path: torchdnf.training.FieldInspector
      init_args: {every: 5, snapshots: 3}
model:
  class_path: torchdnf.training.TrackerModule
  init_args:
    encoder: {class_path: experiments.studies.networks.DigitEncoder}
    learning_rate: 0.01
data:
  class_path: torchdnf.training.MovingDigitsData
