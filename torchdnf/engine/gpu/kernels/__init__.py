"""The Triton kernels: one program for each field, which runs through all frames and steps."""
