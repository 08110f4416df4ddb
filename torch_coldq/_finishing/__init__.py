"""Moving a trained model onto its limits. The public names are in `finishing`."""
