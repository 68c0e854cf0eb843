"""The SENSE operator, its Jacobians, and the NUFFT engines under it. No files are touched here."""
