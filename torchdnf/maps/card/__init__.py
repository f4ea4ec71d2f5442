"""Learning on a CUDA card.

``choice`` says whether the kernels may be used, after a check on the user's card. ``products`` has
those that read the prototypes, and ``rules`` and ``field_rule`` those that turn a table of
distances into pulls. Only ``choice`` can be imported without Triton.
"""
