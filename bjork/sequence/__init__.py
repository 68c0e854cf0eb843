"""Builds, reads and judges Pulseq sequences."""
