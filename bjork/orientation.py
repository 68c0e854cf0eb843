"""Which way an image's axes point in the patient, as NIfTI's letters.

``PLS`` says that axis 0 runs towards the back (posterior), axis 1 towards the left, and axis 2 towards the head
(superior). An empty text says that the file does not tell.
"""

import numpy as np

OPPOSITE = dict(zip("RLAPSI", "LRPAIS"))
FROM_DICOM = np.diag([-1, -1, 1])


def orientation_of(directions: np.ndarray) -> str:
    """Name the nearest patient axis for each axis of an image.

    Args:
        directions: ``(3, dims)``: each image axis towards the right, the front and the head, as in a NIfTI affine.
    """
    from nibabel.orientations import aff2axcodes  # it is slow to import

    if not np.isfinite(directions).all():
        return ""
    dims = directions.shape[1]
    affine = np.zeros((4, dims + 1))
    affine[:3, :dims] = directions
    affine[3, dims] = 1
    letters = aff2axcodes(affine)
    return "".join(letters) if all(letters) else ""
