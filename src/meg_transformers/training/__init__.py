"""From a preset and data to a trained model folder."""
