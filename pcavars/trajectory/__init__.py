"""From files, Universes and arrays to chunks of frames, on this machine or on Dask."""
