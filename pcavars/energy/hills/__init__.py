"""What metadynamics has deposited, and its sum."""
