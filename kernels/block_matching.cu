// The best matches of 8x8 reference blocks. A thread holds one block and its best keys in
// registers. Neighbouring threads read the same rows, so the level-1 cache serves the candidates.
#include "convert.cuh"
#include "patches.cuh"

constexpr int matching_threads = 128;

template <int Most>
__global__ void __launch_bounds__(matching_threads)
    match_blocks(const f32* __restrict__ guide, const i32* __restrict__ shifts,
                 const f32* __restrict__ handicaps, i32* __restrict__ out, Blocks grid) {
  const i64 plane = batch_index(), blocks = i64(grid.down) * grid.across;
  const i64 block = i64(blockIdx.x) * matching_threads + threadIdx.x;
  if (plane >= i64(grid.stacks) * grid.frames || block >= blocks) return;
  const i32 frame = plane % grid.frames;
  const i32 top = block / grid.across * grid.step, left = block % grid.across * grid.step;
  const f32* const corner = guide + (plane * grid.rows + top) * grid.columns + left;

  f32 own[64];
#pragma unroll
  for (int i = 0; i < 64; ++i) own[i] = corner[i / 8 * grid.columns + i % 8];
  i32 best[Most];
#pragma unroll
  for (int rank = 0; rank < Most; ++rank) best[rank] = rank ? no_match : 0;

#pragma unroll 1
  for (i32 index = 1; index < grid.shifts; ++index) {
    const i32 later = shifts[3 * index], lower = shifts[3 * index + 1];
    const i32 further = shifts[3 * index + 2];
    if (u32(frame + later) >= u32(grid.frames) || u32(top + lower) > u32(grid.rows - 8) ||
        u32(left + further) > u32(grid.columns - 8)) {
      continue;
    }
    const f32* line = corner + (i64(later) * grid.rows + lower) * grid.columns + further;
    f32 distance = 0;
#pragma unroll
    for (int row = 0; row < 8; ++row, line += grid.columns) {
      f32 total = 0;
#pragma unroll
      for (int i = 0; i < 8; ++i) {
        const f32 difference = line[i] - own[8 * row + i];
        total = fma(difference, difference, total);
      }
      distance += total;
    }
    const i32 bits = same_bits<i32>(distance + handicaps[index]);
    const i32 key = (bits & greatest<i32> & ~index_mask) | index;
    if (key >= best[Most - 1]) continue;
#pragma unroll
    for (int rank = Most - 1; rank > 0; --rank) {
      best[rank] = lesser(best[rank], greater(best[rank - 1], key));
    }
  }
#pragma unroll
  for (int rank = 0; rank < Most; ++rank) out[(plane * Most + rank) * blocks + block] = best[rank];
}
