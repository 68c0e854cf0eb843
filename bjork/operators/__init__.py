"""The SENSE operator, its Jacobians, and the NUFFT engines under it. No files are touched here."""

TOLERANCE = 5e-4  # the default relative error of a transform
FIELD_TOLERANCE = 5e-3  # the default error of off-resonance's phase factors
