"""From a batch as the user has it to the tensors that the ready-made constraints average."""
