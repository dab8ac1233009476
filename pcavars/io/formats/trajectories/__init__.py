"""Files of many frames."""
