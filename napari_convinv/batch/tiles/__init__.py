"""An image too large for memory, solved in overlapping tiles."""
