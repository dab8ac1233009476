"""One module a file format, syntax only."""
