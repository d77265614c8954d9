"""The CUDA sources, installed as ``gpufilt.kernels``."""
