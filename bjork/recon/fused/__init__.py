"""Compiled loops for ``adaptive``: for complex64 on the CPU, with no gradient."""
