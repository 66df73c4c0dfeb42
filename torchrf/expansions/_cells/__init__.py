"""White noise on cells, smoothed by FFT: what the convolution and Haar methods share."""
