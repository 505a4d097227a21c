"""Frame registration: estimating and correcting each frame's shift, scale, rotation and gain."""
