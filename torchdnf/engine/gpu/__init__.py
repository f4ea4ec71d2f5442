"""Runs a field on a GPU, with Triton kernels that are written from its traced equation.

``model`` lays a call's tensors out as arrays, and ``program`` builds the graphs of one step and of
its gradient. There are two ways to run those: ``one_launch`` for a whole rollout of a small field,
and ``each_step`` for any size. ``autograd`` makes either of them one node. ``choice`` picks between
the two and the steps in torch, after a ``trial`` on the user's card, and ``runner`` follows it.

Only ``launch`` and ``lateral`` import Triton, and nothing imports them until a kernel is needed.
"""
