"""Problem files, saved results and checkpoints."""
