# A field and a filter learn to correct the heat maps of your keypoint detector.
# Name your .npz files with --data.path, and the number of keypoints with --model.keypoints.
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/keypoints
  max_epochs: 4
  callbacks:
    - class_path: torchdnf.training.FieldInspector
      init_args: {every: 4, snapshots: 3}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last}
model:
  class_path: torchdnf.training.KeypointModule
  init_args: {keypoints: 12, radius: 26}
data:
  class_path: torchdnf.training.KeypointData
  init_args: {path: keypoints.npz}
