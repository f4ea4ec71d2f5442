"""What can be known of the GPU path: with a card, on a simulated device, and from the compiler."""
