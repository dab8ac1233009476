"""What a run has left: its input or log, its tables, its unit and its temperature."""
