"""The experiments of the COLDQ paper: `python -m examples.paper`."""
