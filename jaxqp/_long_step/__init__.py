"""The long-step method: predictor-corrector steps, and a finish on the active face."""
