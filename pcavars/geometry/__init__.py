"""Arrays in, arrays out: superposition, periodic images, internal coordinates."""
