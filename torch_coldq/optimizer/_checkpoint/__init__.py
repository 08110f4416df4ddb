"""The state dict's format, and a migration from each released one to the next."""
