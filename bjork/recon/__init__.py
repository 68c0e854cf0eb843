"""Reconstructions: plain torch modules that map ``(operator, samples)`` to an image."""

from bjork.recon.cs import CompressedSensing
from bjork.recon.quadratic import CgSense, Qpls
from bjork.recon.unn import UnrolledNetwork

__all__ = ["CgSense", "CompressedSensing", "Qpls", "UnrolledNetwork"]
