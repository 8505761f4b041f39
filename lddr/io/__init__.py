"""Tables and checkpoints on disk."""
