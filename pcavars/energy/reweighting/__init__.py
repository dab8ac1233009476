"""From biased runs to frame weights: c(t), the last bias, and MBAR."""
