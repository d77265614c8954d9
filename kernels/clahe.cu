// CLAHE. The float32 arithmetic is that of gpufilt/backends/cpu/histograms/clahe.py, step for step.
#include "block_scan.cuh"
#include "convert.cuh"
#include "planes.cuh"

[[maybe_unused]] constexpr int most_stepped_levels = 256;  // as in primitives/histograms.py

struct Tiles {
  i32 rows, columns;  // those that the tables hold
  i32 height, width, first, entries;
};

// One block for each tile and channel, with `span` shared counters. With more entries than that,
// it counts span by span, twice: to find what is clipped, and to write the table. Empty spans are
// not counted, so narrow data in a wide scale costs little.
template <class T>
__global__ void __launch_bounds__(512, 1)
    tile_tables(const T* __restrict__ images, u16* __restrict__ tables,
                const u16* __restrict__ meanings, Planes planes, Tiles tiles, f64 clip_limit,
                i32 levels, i32 span) {
  __shared__ i32 room[warp_lanes];
  __shared__ u32 occupied;
  i32* counters = reinterpret_cast<i32*>(dynamic_shared);
  const i64 image = batch_index();
  if (image >= planes.images) return;
  const i32 channel = blockIdx.x % planes.channels, tile = blockIdx.x / planes.channels;
  const i32 top = (tile / tiles.columns + tiles.first) * tiles.height;
  const i32 left = tile % tiles.columns * tiles.width, gap = meanings ? tiles.entries - 1 : levels;
  tables += (image * gridDim.x + blockIdx.x) * tiles.entries;
  if (meanings) meanings += (image * planes.channels + channel) * tiles.entries;
  const auto for_each_level = [&](auto visit) {
    const i32 across = lesser<i32>((tiles.width + warp_lanes - 1) & -warp_lanes, blockDim.x);
    const i32 down = blockDim.x / across, bottom = top + tiles.height;
    if (i32(threadIdx.x) >= across * down) return;
    for (i32 x = left + threadIdx.x % across; x < left + tiles.width; x += across) {
      const T* column = images + planes.row_start(image, 0) + channel +
                        source_index(x, planes.columns, mode_mirror) * planes.channels;
      i32 y = top + threadIdx.x / across;
      const i32 inside = greater(lesser(bottom, planes.rows) - y + down - 1, 0) / down;
      const T* pixel = column + i64(y) * planes.width();
#pragma unroll 8
      for (i32 i = 0; i < inside; ++i, pixel += i64(down) * planes.width()) visit(*pixel);
      for (y += inside * down; y < bottom; y += down) {
        visit(column[i64(source_index(y, planes.rows, mode_mirror)) * planes.width()]);
      }
    }
  };

  if (threadIdx.x == 0) occupied = 0;
  for (i32 at = threadIdx.x; at < span; at += blockDim.x) counters[at] = 0;
  __syncthreads();
  i32 area = 0, counted = -1;
  u32 seen = 0;
  if (gap < span) {
    for_each_level([&](i32 level) { ++area, atomicAdd(counters + level, 1); });
    __syncthreads();
    if (threadIdx.x == 0) area -= counters[gap], counters[gap] = 0;
    seen = 1, counted = 0;
  } else {
    for_each_level([&](i32 level) {
      if (level != gap) ++area, seen |= 1u << level / span;
    });
  }
  if (seen) atomicOr(&occupied, seen);
  area = scan_block(area, room).total;
  const i32 limit =
      clip_limit > 0 ? greater(i32(lesser(clip_limit * area / levels, f64(area))), 1) : area;

  const auto count_and_clip = [&](i32 first) {
    if (counted != first) {
      for (i32 at = threadIdx.x; at < span; at += blockDim.x) counters[at] = 0;
      __syncthreads();
      i32 latest = 0, repeats = 0;
      if (occupied >> first / span & 1) {
        for_each_level([&](i32 level) {
          if (level == gap || u32(level -= first) >= u32(span)) return;
          if (level != latest && repeats) atomicAdd(counters + latest, repeats), repeats = 0;
          latest = level, ++repeats;
        });
      }
      if (repeats) atomicAdd(counters + latest, repeats);
      __syncthreads();
      counted = first;
    }
    const Share share(span);
    i32 kept = 0;
    for (i32 at = share.first; at < share.stop; ++at) kept += lesser(counters[at], limit);
    return scan_block(kept, room);
  };
  i32 excess = area;
  for (i32 first = 0; first < gap; first += span) {
    if (occupied >> first / span & 1) excess -= count_and_clip(first).total;
  }
  if (!area) area = excess = levels;

  const bool stepped = levels <= most_stepped_levels;
  const i32 each = excess / levels, rest = excess % levels, step = levels / greater(rest, 1);
  const f32 scale = f32(levels - 1) / f32(area), slope = stepped ? 0 : f32(f64(excess) / levels);
  i32 carried = 0;
  for (i32 first = 0; first < gap; first += span) {
    const Scanned<i32> kept = count_and_clip(first);
    const Share share(span);
    i32 below = carried + kept.before;
    for (i32 at = share.first; at < share.stop; ++at) {
      counters[at] = below += lesser(counters[at], limit);
    }
    carried += kept.total;
    __syncthreads();
    for (i32 at = first + threadIdx.x; at < lesser(first + span, gap); at += blockDim.x) {
      const i32 level = meanings ? meanings[at] : at;
      const i32 whole = stepped ? each * (level + 1) + lesser(level / step + 1, rest) : 0;
      tables[at] =
          saturate<u16>((f32(counters[at - first] + whole) + f32(level + 1) * slope) * scale);
    }
    __syncthreads();
  }
  if (threadIdx.x == 0) tables[gap] = u16(levels);
}

constexpr int blend_threads = 64;
[[maybe_unused]] constexpr int blend_rows = 32;

// The two tiles around a position, and how far it is on the way between their centres.
struct Between {
  i32 before, after;
  f32 tile, weight;

  __device__ Between(i32 position, f32 inverse_size, i32 first, i32 count) {
    const f32 place = f32(position) * inverse_size - 0.5f;
    tile = floor(place);
    before = lesser(greater(i32(tile) - first, 0), count - 1);
    after = lesser(greater(i32(tile) - first + 1, 0), count - 1);
    weight = place - tile;
  }
};

__device__ __forceinline__ f32 mix(f32 a, f32 b, f32 weight) { return a * (1 - weight) + b * weight; }

// Or the compiler would add up its parts again at every use.
template <class T> __device__ __forceinline__ const T* computed_once(const T* pointer) {
#ifdef __CUDA_ARCH__
  asm("" : "+l"(pointer));
#endif
  return pointer;
}

// A thread follows a few samples of a row down, so their tables and weights across stay the same.
// With several, the last strip overlaps its neighbour.
template <class T, int Samples>
__global__ void __launch_bounds__(blend_threads, 1)
    blend_tiles(const T* __restrict__ images, T* __restrict__ out, const u16* __restrict__ tables,
                Planes planes, Tiles tiles, i32 start, i32 stop) {
  constexpr int strip = blend_threads * Samples;
  const i32 width = planes.width(), strips = (width + strip - 1) / strip;
  const i32 first = lesser<i32>(blockIdx.x % strips * strip, Samples > 1 ? width - strip : width) + threadIdx.x;
  const i32 top = start + blockIdx.x / strips * blend_rows;
  const i64 image = batch_index();
  if (image >= planes.images || first >= width) return;
  const i64 row_entries = i64(tiles.columns) * planes.channels * tiles.entries;
  tables += image * tiles.rows * row_entries;
  images += planes.row_start(image, top) + first, out += planes.row_start(image, top) + first;
  const f32 inverse_width = 1 / f32(tiles.width), inverse_height = 1 / f32(tiles.height);
  const i32 bottom = lesser(top + blend_rows, stop);
#pragma unroll 1
  for (i32 y = top; y < bottom;) {
    const Between tile_rows(y, inverse_height, tiles.first, tiles.rows);
    const u16* corners[Samples][4];
    f32 weights[Samples];
#pragma unroll
    for (int i = 0; i < Samples; ++i) {
      const u32 sample = first + i * blend_threads;
      const Between across(sample / planes.channels, inverse_width, 0, tiles.columns);
      weights[i] = across.weight;
#pragma unroll
      for (int corner = 0; corner < 4; ++corner) {
        const i32 row = corner / 2 ? tile_rows.after : tile_rows.before;
        const i32 column = corner % 2 ? across.after : across.before;
        const u32 table = column * planes.channels + sample % planes.channels;
        corners[i][corner] = computed_once(tables + row * row_entries + table * tiles.entries);
      }
    }
#pragma unroll 1
    for (; y < bottom; ++y, images += width, out += width) {
      const Between down(y, inverse_height, tiles.first, tiles.rows);
      if (down.tile != tile_rows.tile) break;
#pragma unroll
      for (int i = 0; i < Samples; ++i) {
        const u32 level = images[i * blend_threads];
        const auto along = [&](int row) {
          return mix(__ldg(corners[i][2 * row] + level), __ldg(corners[i][2 * row + 1] + level),
                     weights[i]);
        };
        out[i * blend_threads] = saturate<T>(mix(along(0), along(1), down.weight));
      }
    }
  }
}
