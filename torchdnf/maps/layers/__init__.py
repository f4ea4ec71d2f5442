"""Maps inside a network: as a cell, a convolution or a codebook, and the Hebbian sheet."""
