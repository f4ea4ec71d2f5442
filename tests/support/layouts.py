"""The backends, and grids of every kind."""

BACKENDS = ["conv", "separable", "fft", "auto"]
LAYOUTS = [
    *[(s, b) for s in [(7,), (8,), (5, 8), (6, 3), (3, 4, 5)] for b in ("circular", "zeros")],
    ((5, 6), ("zeros", "circular")),
    ((4, 3, 2), ("circular", "zeros", "circular")),
    ((1, 2), "circular"),
]
