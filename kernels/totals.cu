// Sums a pixel program over pieces of each image. No atomics, so every run gives the same bits.
#include "convert.cuh"
#include "planes.cuh"

constexpr int total_threads = 128;
constexpr int piece_samples = 32 * total_threads;

template <int Inputs> struct Batch {
  i64 images, length;
  i64 strides[Inputs];  // from image to image
};

template <class Program, class Sum, class... In>
__global__ void __launch_bounds__(total_threads, 4)
    sum_pixels(f64* __restrict__ partial, Batch<sizeof...(In)> batch,
               typename Program::Parameters parameters, const In*... inputs) {
  __shared__ Sum of_warps[total_threads / warp_lanes];
  const i64 image = batch_index(), first = i64(blockIdx.x) * piece_samples;
  if (image >= batch.images) return;
  int index = 0;
  ((inputs += image * batch.strides[index++] + first), ...);
  const i32 count = i32(lesser<i64>(batch.length - first, piece_samples));

  Sum sum = 0;
#pragma unroll 4
  for (i32 i = threadIdx.x; i < count; i += total_threads) {
    Program::run(inputs[i]..., parameters, [&](int, auto term) { sum += Sum(term); });
  }
  for (int step = warp_lanes / 2; step > 0; step /= 2) {
    sum += __shfl_xor_sync(whole_warp, sum, step);
  }
  if (threadIdx.x % warp_lanes == 0) of_warps[threadIdx.x / warp_lanes] = sum;
  __syncthreads();
  if (threadIdx.x != 0) return;
  for (int warp = 1; warp < total_threads / warp_lanes; ++warp) sum += of_warps[warp];
  partial[image * gridDim.x + blockIdx.x] = f64(sum);
}
