"""The checks of generated data. Each module adds its scores and figures to a report."""
