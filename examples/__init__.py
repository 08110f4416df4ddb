"""Runnable examples. Start one from the top of the checkout: `python -m examples.NAME`."""
