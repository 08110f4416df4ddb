"""Speed, scale and quality beside the peers: `python -m benchmarks`."""
