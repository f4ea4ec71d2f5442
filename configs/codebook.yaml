# An autoencoder for pieces of photographs, with a map as its codebook.
seed_everything: 0
trainer:
  accelerator: auto
  default_root_dir: runs/codebook
  max_epochs: 6
  callbacks:
    - class_path: torchdnf.training.FieldInspector
      init_args: {every: 2}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last}
model:
  class_path: torchdnf.training.SequentialModule
  init_args:
    objective: reconstruct
    layers:
      - class_path: torch.nn.Conv2d
        init_args: {in_channels: 3, out_channels: 32, kernel_size: 4, stride: 2, padding: 1}
      - class_path: torch.nn.ReLU
      - class_path: torch.nn.Conv2d
        init_args: {in_channels: 32, out_channels: 9, kernel_size: 4, stride: 2, padding: 1}
      - class_path: torchdnf.MapQuantizer
        init_args:
          som:
            class_path: torchdnf.DSOM
            init_args: {shape: [16, 16], in_features: 9}
      - class_path: torch.nn.ConvTranspose2d
        init_args: {in_channels: 9, out_channels: 32, kernel_size: 4, stride: 2, padding: 1}
      - class_path: torch.nn.ReLU
      - class_path: torch.nn.ConvTranspose2d
        init_args: {in_channels: 32, out_channels: 3, kernel_size: 4, stride: 2, padding: 1}
data:
  class_path: torchdnf.training.PatchesData
  init_args: {size: 24, count: 6000, color: true, batch_size: 32}
