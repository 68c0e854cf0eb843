"""Every Python process that the tests start runs this first, since ``conftest.py`` puts the folder on its path."""

import atexit
import gc
import os

# Each full collection walks through all of torch. Those of the imports and of the exit take a third of a short run.
gc.set_threshold(200_000, 20, 100)
atexit.register(gc.freeze)

if os.environ.get("BJORK_TESTS_DRAW_NOTHING"):
    from matplotlib.figure import Figure

    Figure.savefig = lambda figure, file, **options: file.write(b"not drawn")
