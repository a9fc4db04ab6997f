"""General arrays: NumPy, HDF5, NetCDF-4, MATLAB and raw bytes."""
