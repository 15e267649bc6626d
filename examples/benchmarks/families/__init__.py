"""The problems of the calibration benchmark."""
