"""Image quality, on your scans or on public ones."""
