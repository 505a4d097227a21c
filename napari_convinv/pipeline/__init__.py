"""The one path from measurements to a `Result`, for Python, the command, batches and the dock.

    inputs -> plan -> preprocess -> estimate -> solve each chunk -> merge -> diagnose

A *stack* is the K frames of one channel at one time. A *chunk* is a stack, or a window of one.
"""
