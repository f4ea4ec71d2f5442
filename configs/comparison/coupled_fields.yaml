# Two coupled fields behind a small encoder.
# From the checkout: python -m torchdnf fit --config configs/comparison/coupled_fields.yaml
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/coupled_fields
  max_epochs: 5
  callbacks:
    - class_path: torchdnf.training.FieldInspector
      init_args: {every: 5, snapshots: 3}
model:
  class_path: torchdnf.training.TrackerModule
  init_args:
    cell: {class_path: experiments.studies.networks.CoupledField, init_args: {channels: 2}}
    encoder: {class_path: experiments.studies.networks.Evidence, init_args: {channels: 2}}
data:
  class_path: torchdnf.training.MovingTargetData
  init_args: {batch_size: 8, occlusion: 4}
