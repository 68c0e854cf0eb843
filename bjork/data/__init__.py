"""Folders of scans, their splits, and the cache of prepared slices."""
