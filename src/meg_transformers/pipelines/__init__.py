"""Where the pipelines are imported from. Each lives with its task."""
