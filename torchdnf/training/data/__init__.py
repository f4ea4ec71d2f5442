"""The Lightning data modules. ``batches`` has what they share."""
