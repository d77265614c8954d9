"""The primitives that operations rest on, and their CPU and CUDA implementations."""
