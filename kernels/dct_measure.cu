// The energy in each band of an 8x8 block's DCT, and what else tells noise from picture.
// A thread takes a block. They are a sample of the image, some thousands, so this is never long.
#include "dct.cuh"
#include "planes.cuh"

constexpr int measure_threads = 64;

// As in gpufilt/backends/primitives/dct_blocks.py.
enum Measure { coarse, middle, fine, finest, block_mean, block_least, block_greatest, flat_corner };

struct Grid {
  i32 down, across, step;
};

template <class T>
__global__ void __launch_bounds__(measure_threads)
    measure_blocks(const T* __restrict__ images, f64* __restrict__ out, Planes planes, Grid grid) {
  __shared__ f64 halfway[64 * measure_threads];  // in registers, a block would spill
  const i64 image = batch_index(), blocks = i64(planes.channels) * grid.down * grid.across;
  const i64 block = i64(blockIdx.x) * measure_threads + threadIdx.x;
  if (image >= planes.images || block >= blocks) return;
  const i32 channel = block / grid.across / grid.down;
  const i32 top = block / grid.across % grid.down * grid.step;
  const i32 left = block % grid.across * grid.step;
  const T* line = images + planes.row_start(image, top) + left * planes.channels + channel;
  f64* const own = halfway + threadIdx.x;

  f64 low = f64(*line), high = low, left_corner = 0, right_corner = 0;
  bool flat = false, left_flat = false, right_flat = false;
#pragma unroll 1
  for (int row = 0; row < 8; ++row, line += planes.width()) {
    Pack<f64, 8> values;
#pragma unroll
    for (int i = 0; i < 8; ++i) {
      values.at[i] = f64(line[i * planes.channels]);
      low = lesser(values.at[i], low), high = greater(values.at[i], high);
    }
    if (row == 0 || row == 5) {
      left_corner = values.at[0], right_corner = values.at[5];
      left_flat = right_flat = true;
    }
#pragma unroll
    for (int i = 0; i < 3; ++i) {
      left_flat &= values.at[i] == left_corner;
      right_flat &= values.at[5 + i] == right_corner;
    }
    if (row == 2 || row == 7) flat |= left_flat | right_flat;
    values = Dct<f64>::forward(values);
#pragma unroll
    for (int v = 0; v < 8; ++v) own[(8 * v + row) * measure_threads] = values.at[v];
  }

  f64 energies[4] = {}, mean = 0;
#pragma unroll
  for (int v = 0; v < 8; ++v) {
    Pack<f64, 8> values;
#pragma unroll
    for (int row = 0; row < 8; ++row) values.at[row] = own[(8 * v + row) * measure_threads];
    values = Dct<f64>::forward(values);
    if (v == 0) mean = values.at[0] / 8;
#pragma unroll
    for (int u = v == 0; u < 8; ++u) {
      energies[(u + v >= 6) + (u + v >= 9) + (u + v >= 11)] += values.at[u] * values.at[u];
    }
  }

  f64* const result = out + image * blocks + block;
  const i64 stride = planes.images * blocks;
  result[coarse * stride] = energies[coarse] / 20;
  result[middle * stride] = energies[middle] / 22;
  result[fine * stride] = energies[fine] / 11;
  result[finest * stride] = energies[finest] / 10;
  result[block_mean * stride] = mean;
  result[block_least * stride] = low;
  result[block_greatest * stride] = high;
  result[flat_corner * stride] = flat;
}
