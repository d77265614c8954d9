// The energy in each band of an 8x8 block's DCT, and what else tells noise from picture.
// A thread takes a block. They are a sample of the image, some thousands, so this is never long.
#include "dct.cuh"
#include "planes.cuh"

constexpr int measure_threads = 64;

// As in gpufilt/backends/primitives/frequency.py.
enum Measure { bands = 10, block_mean = bands, block_least, block_greatest, flat_corner, ties };

__device__ constexpr int band_of(int sum) { return sum < 9 ? sum - 1 : sum < 11 ? 8 : 9; }
__device__ constexpr int band_size(int band) {
  return band < 7 ? band + 2 : band == 7 ? 7 : band == 8 ? 11 : 10;
}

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
  int equal = 0, equal_above = 0;
  Pack<f64, 8> above = {};
#pragma unroll 1
  for (int row = 0; row < 8; ++row, line += planes.width()) {
    Pack<f64, 8> values;
#pragma unroll
    for (int i = 0; i < 8; ++i) {
      values.at[i] = f64(line[i * planes.channels]);
      low = lesser(values.at[i], low), high = greater(values.at[i], high);
      if (i) equal += values.at[i] == values.at[i - 1];
      if (row) equal_above += values.at[i] == above.at[i];
    }
    above = values;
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

  f64 energies[bands] = {}, mean = 0;
#pragma unroll
  for (int v = 0; v < 8; ++v) {
    Pack<f64, 8> values;
#pragma unroll
    for (int row = 0; row < 8; ++row) values.at[row] = own[(8 * v + row) * measure_threads];
    values = Dct<f64>::forward(values);
    if (v == 0) mean = values.at[0] / 8;
#pragma unroll
    for (int u = v == 0; u < 8; ++u) {
      energies[band_of(u + v)] += values.at[u] * values.at[u];
    }
  }

  f64* const result = out + image * blocks + block;
  const i64 stride = planes.images * blocks;
#pragma unroll
  for (int band = 0; band < bands; ++band) result[band * stride] = energies[band] / band_size(band);
  result[block_mean * stride] = mean;
  result[block_least * stride] = low;
  result[block_greatest * stride] = high;
  result[flat_corner * stride] = flat;
  result[ties * stride] = greater(equal, equal_above);
}
