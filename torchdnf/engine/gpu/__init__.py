"""The runner for batched work on a device.

``amari`` and ``normalized`` fold an equation into as few tensors as they can, and state one step of
it in torch. ``loop`` repeats that step, in few launches. ``autograd`` runs the same rollout as one
launch of a kernel in ``kernels``, the only part that needs Triton.
"""
