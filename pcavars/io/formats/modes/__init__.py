"""The eigenvectors of other tools."""
