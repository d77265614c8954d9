"""What each CUDA kernel costs, as far as that can be told without a GPU."""
