"""Three methods that apply a kernel's taps to a plane: ``direct``, ``separable`` and ``fft``.

``methods`` chooses among them, and ``method`` says how a loop calls one.
"""
