"""What a fit says of its rows: the outlier map and its calibration."""
