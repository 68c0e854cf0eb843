"""Trajectories: named shapes, learnable models, and the projection onto the limits."""
