"""Bjork learns MRI k-space trajectories from scans. What ``__all__`` lists is public."""

from bjork.coils.espirit import espirit
from bjork.operators.sense import SenseNufft

__all__ = ["SenseNufft", "espirit"]
