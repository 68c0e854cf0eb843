"""ESPIRiT, coil compression and noise whitening."""
