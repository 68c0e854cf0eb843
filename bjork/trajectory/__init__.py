"""Starting shapes, learnable models, scanner limits, trajectory files and Pulseq."""
