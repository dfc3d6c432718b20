"""What the forecasters share: models that predict the next sample, and so can generate."""
