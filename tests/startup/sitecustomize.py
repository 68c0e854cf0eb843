"""Python runs this at its start if the folder is on its path, so that a launcher's processes draw nothing either."""

import gc

from matplotlib.figure import Figure

gc.set_threshold(50_000, 20, 100)  # as in conftest.py
Figure.savefig = lambda figure, file, **options: file.write(b"not drawn")
