"""The state dict's format, and the migrations from the released ones."""
