"""Frames that shift, turn, grow and flicker: finding out by how much, and undoing it."""
