"""What the sharpness of backprojections says of the sound speed, the region and the sensors."""
