"""Models and references to and from the files of other tools."""
