"""All that a run decides by itself. The fitted numbers behind it are in `tuning`."""
