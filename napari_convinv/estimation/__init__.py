"""What a run estimates from the data: the noise, the scene, an initial image and the weight."""
