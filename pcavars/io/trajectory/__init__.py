"""From files, Universes and arrays to chunks of frames."""
