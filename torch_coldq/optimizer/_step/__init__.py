"""The step that all the optimizers share."""
