"""The runner for batched work on a device.

``amari`` and ``normalized`` fold a rule into as few tensors as they can, and state one step of it
in torch. ``loop`` repeats that step, in few launches. ``node`` runs the same rollout as one launch
of a kernel in ``kernels``, the only part that needs Triton.
"""
