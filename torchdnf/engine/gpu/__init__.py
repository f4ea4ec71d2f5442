"""Runs a field on a GPU, with Triton kernels that are written from its traced equation.

A ``plan`` holds what depends on a field's structure, and ``binding`` lays the tensors of one call
out as arrays. ``program`` builds the graphs of a step and of its gradient. There are two ways to
run those: ``one_launch`` keeps a small field in registers for a whole rollout, and ``each_step``
takes any size. ``autograd`` makes either of them one node. ``choice`` picks between the two and the
steps in torch, after a ``trial`` on the user's card, and ``runner`` follows it.

Only ``launch`` and ``lateral`` import Triton, and nothing imports them until a kernel is needed.
"""
