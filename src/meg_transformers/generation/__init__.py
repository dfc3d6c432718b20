"""The rollout loop, its processors and its samplers. It knows no particular model."""
