"""The calibration: its samples, its members and their stack."""
