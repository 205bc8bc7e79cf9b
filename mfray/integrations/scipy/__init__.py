"""`mfray.minimize` and `mfray.least_squares`: mfray behind the signatures of SciPy."""
