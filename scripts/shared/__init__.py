"""What the other scripts share."""
