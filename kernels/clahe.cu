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
    const i32 warps = blockDim.x / warp_lanes;
    for (i32 y = top + threadIdx.x / warp_lanes; y < top + tiles.height; y += warps) {
      const T* row = images + planes.row_start(image, source_index(y, planes.rows, mode_mirror));
      const i32 right = left + tiles.width, inside = lesser(right, planes.columns);
      const auto take = [&](i32 column) {
        if (const i32 level = row[u32(column * planes.channels + channel)]; level != gap) visit(level);
      };
      i32 x = left + threadIdx.x % warp_lanes;
#pragma unroll 4
      for (; x < inside; x += warp_lanes) take(x);
      for (; x < right; x += warp_lanes) take(source_index(x, planes.columns, mode_mirror));
    }
  };

  if (threadIdx.x == 0) occupied = 0;
  for (i32 at = threadIdx.x; at < span; at += blockDim.x) counters[at] = 0;
  __syncthreads();
  i32 area = 0, counted = -1;
  u32 seen = 0;
  if (gap <= span) {
    for_each_level([&](i32 level) { ++area, atomicAdd(counters + level, 1); });
    seen = 1, counted = 0;
  } else {
    for_each_level([&](i32 level) { ++area, seen |= 1u << level / span; });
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
          if (u32(level -= first) >= u32(span)) return;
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
[[maybe_unused]] constexpr int blend_rows = 32, blend_samples = 4;

// The two tiles around a position, and how far it is on the way between their centres.
struct Between {
  i32 before, after;
  f32 weight;

  __device__ Between(i32 position, f32 inverse_size, i32 first, i32 count) {
    const f32 place = f32(position) * inverse_size - 0.5f, tile = floor(place);
    before = lesser(greater(i32(tile) - first, 0), count - 1);
    after = lesser(greater(i32(tile) - first + 1, 0), count - 1);
    weight = place - tile;
  }
};

__device__ __forceinline__ f32 mix(f32 a, f32 b, f32 weight) { return a * (1 - weight) + b * weight; }

// A thread follows a few samples of a row down, so their tables and weights across stay the same.
template <class T>
__global__ void __launch_bounds__(blend_threads, 1)
    blend_tiles(const T* __restrict__ images, T* __restrict__ out, const u16* __restrict__ tables,
                Planes planes, Tiles tiles, i32 start, i32 stop) {
  constexpr int strip = blend_threads * blend_samples;
  const i32 width = planes.width(), strips = (width + strip - 1) / strip;
  const i32 first = blockIdx.x % strips * strip + threadIdx.x;
  const i32 top = start + blockIdx.x / strips * blend_rows;
  const i64 image = batch_index();
  if (image >= planes.images || first >= width) return;
  const i64 tile_entries = i64(planes.channels) * tiles.entries;
  const i64 row_entries = tiles.columns * tile_entries;
  tables += image * tiles.rows * row_entries;
  images += planes.row_start(image, top) + first, out += planes.row_start(image, top) + first;
  const f32 inverse_width = 1 / f32(tiles.width), inverse_height = 1 / f32(tiles.height);
  const u16* corners[blend_samples][4];
  f32 weights[blend_samples];
  i32 tile_rows = -1;
#pragma unroll 1
  for (i32 y = top; y < lesser(top + blend_rows, stop); ++y, images += width, out += width) {
    const Between down(y, inverse_height, tiles.first, tiles.rows);
    if (down.before + down.after != tile_rows) {
      tile_rows = down.before + down.after;
#pragma unroll
      for (int i = 0; i < blend_samples; ++i) {
        const u32 sample = first + i * blend_threads;
        const Between across(sample / planes.channels, inverse_width, 0, tiles.columns);
        weights[i] = across.weight;
#pragma unroll
        for (int corner = 0; corner < 4; ++corner) {
          corners[i][corner] = tables + (corner / 2 ? down.after : down.before) * row_entries +
                               (corner % 2 ? across.after : across.before) * tile_entries +
                               sample % planes.channels * tiles.entries;
        }
      }
    }
#pragma unroll
    for (int i = 0; i < blend_samples; ++i) {
      const bool exists = first + i * blend_threads < width;
      const u32 level = exists ? images[i * blend_threads] : 0;
      const auto along = [&](int row) {
        return mix(corners[i][2 * row][level], corners[i][2 * row + 1][level], weights[i]);
      };
      const T blended = saturate<T>(mix(along(0), along(1), down.weight));
      if (exists) out[i * blend_threads] = blended;
    }
  }
}
