# One field, coupled to four whose kernels are shifted like velocity sublayers.
# From the checkout: python -m torchdnf fit --config configs/comparison/sublayers.yaml
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/sublayers
  max_epochs: 3
  callbacks:
    - class_path: torchdnf.training.FieldInspector
      init_args: {every: 3, snapshots: 3}
model:
  class_path: torchdnf.training.TrackerModule
  init_args:
    cell: {class_path: experiments.studies.networks.CoupledField, init_args: {channels: 5, shifted: true}}
    encoder: {class_path: experiments.studies.networks.Evidence, init_args: {channels: 5, hidden: 4}}
data:
  class_path: torchdnf.training.MovingTargetData
  init_args: {batch_size: 8, occlusion: 4}
