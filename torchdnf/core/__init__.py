"""What every field is made of: grids, kernels, convolution backends, rates and integrators."""
