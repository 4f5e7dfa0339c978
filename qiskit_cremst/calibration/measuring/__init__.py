"""The calibration on a device: its budget, design and stages."""
