// What block_groups.cu does for groups of one block. A thread has a whole block in registers, and
// the transform's matrix comes from the constant bank, so there is no shared memory and no barrier.
#include "patches.cuh"

constexpr int single_threads = 64;

struct Matrices {
  f32 forward[64], inverse[64];  // by term and result
};

// In place: down the columns, then along the rows.
__device__ __forceinline__ void transform_block(f32* block, const f32* factors) {
#pragma unroll
  for (int across = 0; across < 2; ++across) {
    const int along = across ? 1 : 8, beside = across ? 8 : 1;
#pragma unroll
    for (int line = 0; line < 8; ++line) {
      f32 results[8] = {};
#pragma unroll
      for (int i = 0; i < 64; ++i) {
        results[i % 8] = fma(block[line * beside + i / 8 * along], factors[i], results[i % 8]);
      }
#pragma unroll
      for (int i = 0; i < 8; ++i) block[line * beside + i * along] = results[i];
    }
  }
}

__device__ __forceinline__ void read_block(f32* block, const f32* line, i32 pitch) {
#pragma unroll
  for (int row = 0; row < 8; ++row, line += pitch) {
#pragma unroll
    for (int i = 0; i < 8; ++i) block[8 * row + i] = line[i];
  }
}

template <bool Guided>
__global__ void __launch_bounds__(single_threads)
    filter_singly(const f32* __restrict__ planes, const f32* __restrict__ guide,
                  const f32* __restrict__ variances, const f32* __restrict__ ramps, f64* sums,
                  f64* weights, Matrices matrices, Blocks grid, i32 channels, f32 factor) {
  const i64 frames = i64(grid.stacks) * grid.frames, area = i64(grid.rows) * grid.columns;
  const i64 plane = batch_index(), block = i64(blockIdx.x) * single_threads + threadIdx.x;
  if (plane >= channels * frames || block >= i64(grid.down) * grid.across) return;
  const i64 corner = (block / grid.across * grid.columns + block % grid.across) * grid.step;
  const i64 set = plane / grid.frames, place = plane * area + corner;

  f32 own[64], gains[64];
  read_block(own, guide + plane % frames * area + corner, grid.columns);
#pragma unroll
  for (int i = 8; i < 64; ++i) own[i % 8] += own[i];
  const f32 brightness = folded<8>(own) * (1.f / 64);
#pragma unroll
  for (int i = 0; i < ramp_count; ++i) own[i] = ramp_at(ramps + set * 3 * ramp_count, i, brightness);
  const f32 level = folded<ramp_count>(own);

  read_block(own, guide + place, grid.columns);
  transform_block(own, matrices.forward);
  f32 energies[8];
#pragma unroll
  for (int column = 0; column < 8; ++column) {
    f32 terms[8];
#pragma unroll
    for (int row = 0; row < 8; ++row) {
      const int i = 8 * row + column;
      const f32 variance = variances[set * 64 + i] * level;
      gains[i] = i == 0 ? 1 : gain_of(own[i], variance * factor, Guided);
      terms[row] = gains[i] * gains[i] * variance;
    }
    energies[column] = folded<8>(terms);
  }
  const f32 weight = 1 / (folded<8>(energies) + tiny);
  if constexpr (Guided) {
    read_block(own, planes + place, grid.columns);
    transform_block(own, matrices.forward);
  }
#pragma unroll
  for (int i = 0; i < 64; ++i) own[i] *= gains[i];
  transform_block(own, matrices.inverse);
  f64* line = sums + place;
#pragma unroll
  for (int row = 0; row < 8; ++row, line += grid.columns) {
#pragma unroll
    for (int i = 0; i < 8; ++i) atomicAdd(line + i, f64(own[8 * row + i] * weight));
  }
  weights[place] = weight;
}
