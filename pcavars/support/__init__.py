"""What every other folder uses: errors, writing files, units, type aliases, compiling."""
