"""Fits the verdict on two clouds: `make calibrate`."""
