"""Many fits in one call: chunks, devices, checkpoints and calibration."""
