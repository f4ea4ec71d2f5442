# The default FieldFilter, behind a small encoder.
# From the checkout: python -m torchdnf fit --config configs/comparison/normalized_field.yaml
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/normalized_field
  max_epochs: 5
  callbacks:
    - class_path: torchdnf.training.FieldInspector
      init_args: {every: 5, snapshots: 3}
model:
  class_path: torchdnf.training.FilterModule
  init_args:
    filter: {class_path: torchdnf.FieldFilter}
    encoder: {class_path: experiments.studies.networks.Likelihood}
data:
  class_path: torchdnf.training.MovingTargetData
  init_args: {batch_size: 8, occlusion: 4}
