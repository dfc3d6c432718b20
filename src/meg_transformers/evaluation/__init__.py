"""Score recordings and models, and write the report."""
