# Five coupled sublayers with divisive normalization, behind a small encoder.
# From the checkout: python -m torchdnf fit --config configs/comparison/normalized_field.yaml
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/normalized_field
  max_epochs: 5
  callbacks:
    - class_path: torchdnf.training.FieldInspector
model:
  class_path: torchdnf.training.TrackerModule
  init_args:
    cell: {class_path: experiments.normalized.NormalizedField}
    encoder: {class_path: experiments.normalized.Likelihood}
    steps: 1
data:
  class_path: torchdnf.training.MovingTargetData
  init_args: {batch_size: 8, occlusion: 4}
