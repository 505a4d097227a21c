"""One ADMM loop as a generator of states, its stopping rule, and the choice of weight."""
