"""From scan files to batches of reference images and coil maps."""
