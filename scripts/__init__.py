"""Programs that measure Bjork and make its manual. Run each from the repository's root, with ``python -m``."""
