"""Running the CUDA backend without a GPU.

``cuda.h`` and ``runtime.cpp`` execute kernels on the CPU; ``building`` and ``nvrtc`` compile them
for that and for real GPUs; ``machine``, ``arrays``, ``modules`` and ``standin`` stand in for CuPy.
"""
