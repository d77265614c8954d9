// Collaborative filtering. 64 threads take a group, each one coefficient of all its blocks, so the
// Haar transform across the blocks needs no barrier. It rounds in the same order as the CPU.
#include "convert.cuh"
#include "patches.cuh"

constexpr int group_threads = 64;
constexpr f32 least_variance = 0.02f;

// The sum of a value of each of the first `Count` threads, for all of them.
template <int Count> __device__ __forceinline__ f32 total_of(f32 own, f32* spare) {
  __syncthreads();
  spare[threadIdx.x] = own;
  __syncthreads();
  if constexpr (Count == group_threads) {
    const f32 part = folded<8>(spare + threadIdx.x % 8, 8);
    return total_of<8>(part, spare);
  } else {
    return folded<Count>(spare);
  }
}

__device__ __forceinline__ f32 level_at(const f32* ramps, f32 brightness, f32* spare) {
  return total_of<ramp_count>(ramp_at(ramps, threadIdx.x % ramp_count, brightness), spare);
}

// Both passes of a block transform, from blocks that `read(member, row)` gives a column of.
template <class Read>
__device__ __forceinline__ void transform(Read read, int size, const f32* factors, f32* halfway,
                                          f32* blocks) {
  f32 own[16];
#pragma unroll
  for (int k = 0; k < 16; ++k) own[k] = factors[64 * k + threadIdx.x];
  __syncthreads();
  for (int member = 0; member < size; ++member) {
    f32 down = 0;
#pragma unroll
    for (int k = 0; k < 8; ++k) down = fma(read(member, k), own[k], down);
    halfway[64 * member + threadIdx.x] = down;
  }
  __syncthreads();
  for (int member = 0; member < size; ++member) {
    const f32* const line = halfway + 64 * member + threadIdx.x / 8 * 8;
    f32 across = 0;
#pragma unroll
    for (int k = 0; k < 8; ++k) across = fma(line[k], own[8 + k], across);
    blocks[64 * member + threadIdx.x] = across;
  }
}

__device__ __forceinline__ void haar(f32* own, int size, int span, f32 scale) {
  for (int at = 0; at < size; at += 2 * span) {
    const f32 first = own[64 * at], second = own[64 * (at + span)];
    own[64 * at] = (first + second) * scale;
    own[64 * (at + span)] = (first - second) * scale;
  }
}

// Blocks that overlap share noise, which changes the variance of their sums and differences.
__device__ __forceinline__ void find_spreads(f32* own, int size, const i32* rows,
                                             const i32* columns, const f32* overlaps) {
  for (int member = 0; member < size; ++member) own[64 * member] = 1;
  for (int span = 1; span < size; span *= 2) {
    for (int at = 0; at < size; at += 2 * span) {
      f32 shared = 0;
      for (int one = at; one < at + span; ++one) {
        for (int other = at + span; other < at + 2 * span; ++other) {
          const i32 lower = greater(rows[one] - rows[other], rows[other] - rows[one]);
          const i32 further = greater(columns[one] - columns[other], columns[other] - columns[one]);
          if (lower < 8 && further < 8) shared += overlaps[(lower * 9 + further) * 64];
        }
      }
      const f32 apart = own[64 * at] + own[64 * (at + span)];
      own[64 * at] = greater(apart + shared * 2, least_variance);
      own[64 * (at + span)] = greater(apart - shared * 2, least_variance);
    }
  }
}

// Without a guide, `guide` is `planes`.
template <int Most>
__global__ void __launch_bounds__(group_threads)
    filter_groups(const f32* __restrict__ planes, const f32* __restrict__ guide,
                  const i32* __restrict__ matches, const i32* __restrict__ shifts,
                  const f32* __restrict__ transforms, const f32* __restrict__ overlaps,
                  const f32* __restrict__ variances, const f32* __restrict__ ramps, f64* sums,
                  f64* weights, Blocks grid, i32 channels, f32 factor, f32 limit) {
  __shared__ f32 blocks[64 * Most], guides[64 * Most], spreads[64 * Most], halfway[64 * Most];
  __shared__ f32 spare[group_threads];
  __shared__ i64 places[Most];
  __shared__ i32 rows[Most], columns[Most];
  const i64 plane = batch_index(), area = i64(grid.rows) * grid.columns;
  if (plane >= i64(grid.stacks) * grid.frames) return;
  const i32 thread = threadIdx.x, stack = plane / grid.frames, pitch = grid.columns;
  const i32 top = blockIdx.x / grid.across * grid.step, left = blockIdx.x % grid.across * grid.step;
  const i64 corner = plane * area + i64(top) * pitch + left;
  const bool is_guided = guide != planes;

  f32 column = 0;
#pragma unroll
  for (int k = 0; k < 8; ++k) column += guide[corner + k * pitch + thread % 8];
  const f32 brightness = total_of<8>(column, spare) * (1.f / 64);
  const f32 bound = limit * level_at(ramps + stack * 3 * ramp_count, brightness, spare);
  i32 key = no_match;
  if (thread < Most) {
    key = matches[(plane * Most + thread) * gridDim.x + blockIdx.x];
    const i32* const shift = shifts + 3 * (key & index_mask);
    places[thread] = corner + shift[0] * area + shift[1] * pitch + shift[2];
    rows[thread] = shift[1] + shift[0] * 65536;  // blocks of other frames must not seem to overlap
    columns[thread] = shift[2];
  }
  const int found = __syncthreads_count(key <= lesser(same_bits<i32>(bound), no_match - 1));
  int size = 1;
  while (2 * size <= found) size *= 2;
  find_spreads(spreads + thread, size, rows, columns, overlaps + thread);

  for (i32 channel = 0; channel < channels; ++channel) {
    const i64 set = i64(channel) * grid.stacks + stack;
    const i64 start = i64(channel) * grid.stacks * grid.frames * area;
#pragma unroll 1
    for (int second = 0; second <= is_guided; ++second) {
      const f32* const source = (second ? guide : planes) + start + thread % 8;
      f32* const target = second ? guides : blocks;
      const auto read = [&](int member, int row) { return source[places[member] + row * pitch]; };
      transform(read, size, transforms, halfway, target);
      for (int span = 1; span < size; span *= 2) haar(target + thread, size, span, 1);
    }
    const f32 variance =
        variances[set * 64 + thread] * level_at(ramps + set * 3 * ramp_count, brightness, spare);
    f32 energy = 0;
    for (int at = thread; at < 64 * size; at += 64) {
      const f32 noise = variance * factor * spreads[at];
      const f32 gain = at == 0 ? 1 : gain_of(is_guided ? guides[at] : blocks[at], noise, is_guided);
      blocks[at] *= gain;
      energy = fma(gain, gain, energy);
    }
    const f32 weight = 1 / (total_of<group_threads>(energy * variance, spare) + tiny);
    for (int span = size / 2; span; span /= 2) haar(blocks + thread, size, span, 0.5f);
    const auto read = [&](int member, int row) { return blocks[64 * member + 8 * row + thread % 8]; };
    transform(read, size, transforms + 1024, halfway, blocks);
    f64* const pixel = sums + start + thread / 8 * pitch + thread % 8;
    for (int member = 0; member < size; ++member) {
      atomicAdd(pixel + places[member], f64(blocks[64 * member + thread] * weight));
    }
    if (thread < size) atomicAdd(weights + start + places[thread], f64(weight));
  }
}
