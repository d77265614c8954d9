// Ranks of rectangles of up to 65,535 pixels, at a cost that grows slowly with their size.
//
// Bytes are counted as they are. For wider types, the pixels under a tile's windows are sorted and
// cut into 255 equal buckets. Counting then finds an output's bucket, and only that is searched.
#include "block_scan.cuh"
#include "ranks.cuh"
#include "sliding.cuh"

// How many pixels of the window at `top` and `left` are not cut off.
__device__ __forceinline__ i32 uncut(const Planes& planes, const Selection& selection, i32 top,
                                     i32 left) {
  if (!planes.shrinks()) return selection.area;
  const i32 rows = overlap(top, selection.rows, planes.rows);
  return rows * overlap(left, selection.columns, planes.columns);
}

template <class T, int Own, class Epilogue>
__global__ void __launch_bounds__(warp_lanes, 1)
    rank_by_sliding(const T* __restrict__ images, typename Epilogue::Out* __restrict__ out,
                    Epilogue epilogue, Planes planes, Selection selection, i32 run_rows, T fill) {
  __shared__ typename Sliding<Own>::Room room;
  const i64 image = batch_index();
  if (image >= planes.images) return;
  const Run run(planes, run_rows);
  const ByteLines lines = run.lines(images, planes, image, selection.rows, selection.columns,
                                    key_code<T>(fill), is_signed<T> * 128);
  Sliding<Own> windows(room, lines, selection.rows, selection.columns);
  const i32 lane = threadIdx.x, column = run.first_column + lane;
  out += planes.out_row_start(image, run.first_row) + column * planes.channels + run.channel;
#pragma unroll 1
  for (i32 y = 0; y < run.rows; ++y, out += planes.width()) {
    windows.move_to(y);
    if (column < planes.columns) {
      windows.seek(selection.target(uncut(planes, selection, lines.top + y, lines.left + lane), false));
      *out = epilogue(from_code<T>(windows.pivot));
    }
  }
}

[[maybe_unused]] constexpr int sort_threads = 512;
[[maybe_unused]] constexpr int search_step = 16;
[[maybe_unused]] constexpr int gap_bucket = 255;  // of NaN, and of floats that are cut off

// As `rank_by_sliding` in gpufilt/backends/cuda/rank/sliding.py packs it.
struct Buckets {
  i64 first_tile;
  i64 rows, columns;  // of a tile's outputs
  i64 size;           // of a bucket; a multiple of `search_step`
};

// A tile, and its share of the scratch. A place is a pixel's row << 16 | its column.
template <class T> struct SortedTile {
  i64 image;
  i32 channel, first_row, first_column, height, width;
  u32 *places, *spare_places;
  Code<T>* codes;
  u8* buckets;

  __device__ SortedTile(u8* scratch, const Planes& planes, const Selection& selection,
                        const Buckets& cut, u32 number) {
    const u32 across = (planes.columns + cut.columns - 1) / u32(cut.columns);
    const i64 each = i64(across) * ((planes.out_rows + cut.rows - 1) / u32(cut.rows)) * planes.channels;
    image = (cut.first_tile + number) / each;
    const u32 within = u32(cut.first_tile + number - image * each), tile = within / planes.channels;
    channel = within % planes.channels;
    first_row = tile / across * cut.rows, first_column = tile % across * cut.columns;
    height = lesser<i32>(cut.rows, planes.out_rows - first_row) + selection.rows - 1;
    width = lesser<i32>(cut.columns, planes.columns - first_column) + selection.columns - 1;
    const i64 capacity = gap_bucket * cut.size;
    places = reinterpret_cast<u32*>(scratch + number * capacity * (9 + sizeof(Code<T>)));
    spare_places = places + capacity, codes = reinterpret_cast<Code<T>*>(places + 2 * capacity);
    buckets = reinterpret_cast<u8*>(codes + capacity);
  }

  __device__ u32 index(u32 place) const { return (place >> 16) * width + (place & 0xffff); }
};

// A block sorts one tile's pixels, a byte at a time from the lowest that varies.
template <class T>
__global__ void __launch_bounds__(sort_threads, 1)
    sort_into_buckets(const T* __restrict__ images, u8* scratch, Planes planes, Selection selection,
                      Buckets cut, Key<T> fill) {
  constexpr int warps = sort_threads / warp_lanes;
  __shared__ u32 counters[warps][256], room[warp_lanes];
  const SortedTile<T> tile(scratch, planes, selection, cut, blockIdx.x);
  const Region<T> region(images, planes, selection, tile.image, tile.channel, tile.first_row,
                         tile.first_column, fill);
  const u32 lane = threadIdx.x % warp_lanes, warp = threadIdx.x / warp_lanes;
  const Code<T> model = region.at(region.line(0), 0).code;
  Code<T> varying = 0;
  u32 *from = tile.places, *to = tile.spare_places;
  for (i32 x = lane; x < tile.width; x += warp_lanes) {
    for (i32 y = warp; y < tile.height; y += warps) {
      const u32 index = y * tile.width + x;
      varying |= (tile.codes[from[index] = index] = region.at(region.line(y), x).code) ^ model;
    }
  }
  varying = over_block<sort_threads>(varying, [](Code<T> a, Code<T> b) { return a | b; });

  // Each warp keeps the order of its own stretch, which makes a pass stable.
  const u32 count = tile.height * tile.width, turns = (count + sort_threads - 1) / sort_threads;
  const u32 start = warp * turns * warp_lanes + lane;
  u32* const own = counters[warp];
#pragma unroll 1
  for (u32 byte = 0; byte < sizeof(T); ++byte) {
    if (u8(varying >> 8 * byte) == 0) continue;
    const auto* digits = reinterpret_cast<const u8(*)[sizeof(Code<T>)]>(reinterpret_cast<u8*>(tile.codes) + byte);
    const u32* const stretch = from + start;
    // The lanes beyond the end are the last of all, so their places are never missed.
    const auto each_index = [&](auto visit) {
#pragma unroll 4
      for (u32 turn = 0; turn < turns; ++turn) {
        const bool exists = start + turn * warp_lanes < count;
        const u32 index = exists ? stretch[turn * warp_lanes] : 0;
        visit(exists, index, *digits[index]);
      }
    };
    for (u32 digit = lane; digit < 256; digit += warp_lanes) own[digit] = 0;
    __syncwarp();
    each_index([&](bool exists, u32, u32 digit) { atomicAdd(own + digit, exists); });
    __syncthreads();
    u32 total = 0;
    for (int other = 0; other < warps && threadIdx.x < 256; ++other) total += counters[other][threadIdx.x];
    total = scan_block(total, room).before;
    for (int other = 0; other < warps && threadIdx.x < 256; ++other) {
      const u32 counted = counters[other][threadIdx.x];
      counters[other][threadIdx.x] = total, total += counted;
    }
    __syncthreads();
    each_index([&](bool exists, u32 index, u32 digit) {
      const u32 alike = __match_any_sync(whole_warp, digit);
      const u32 rank = own[digit] + __popc(alike & ((1u << lane) - 1));
      if (exists) to[rank] = index;
      __syncwarp();
      if (alike >> lane == 1) own[digit] = rank + 1;
      __syncwarp();
    });
    __syncthreads();
    u32* const filled = to;
    to = from, from = filled;
  }
  for (u32 bucket = warp; bucket < gap_bucket; bucket += warps) {
    const u32 end = lesser(u32((bucket + 1) * cut.size), count);
    for (u32 at = bucket * cut.size + lane; at < end; at += warp_lanes) {
      const u32 index = from[at], y = index / u32(tile.width);
      tile.places[at] = y << 16 | (index - y * tile.width);
      tile.buckets[index] = is_float<T> && tile.codes[index] == top_code<T> ? gap_bucket : bucket;
    }
  }
}

// The place of sorted index `skipped` among those from `places` on that a window holds.
__device__ __forceinline__ u32 search(const u32* places, u32 skipped, u32 first, u32 last) {
#pragma unroll 1
  for (;; places += search_step) {
    const auto some = *reinterpret_cast<const Pack<u32, search_step>*>(places);
    u32 held = 0;
#pragma unroll
    for (int i = 0; i < search_step; ++i) {
      if ((((some.at[i] - first) | (last - some.at[i])) & 0x80008000) == 0) held |= 1 << i;
    }
    if (skipped < u32(__popc(held))) {
      for (; skipped; --skipped) held &= held - 1;
      return places[__ffs(held) - 1];
    }
    skipped -= __popc(held);
  }
}

// The batch is that of the tiles that `sort_into_buckets` has prepared.
template <class T, int Own, class Epilogue>
__global__ void __launch_bounds__(warp_lanes, 1)
    rank_by_buckets(u8* scratch, typename Epilogue::Out* __restrict__ out, Epilogue epilogue,
                    Planes planes, Selection selection, Buckets cut) {
  __shared__ typename Sliding<Own>::Room room;
  const SortedTile<T> tile(scratch, planes, selection, cut, blockIdx.y);
  const i32 left = blockIdx.x * warp_lanes, x = left + threadIdx.x, column = tile.first_column + x;
  if (left + selection.columns > tile.width) return;
  const ByteLines lines = {tile.buckets, tile.height, tile.width, 1, mode_nearest, mode_nearest,
                           0, left, 0, 0};
  Sliding<Own> windows(room, lines, selection.rows, selection.columns);
  out += planes.out_row_start(tile.image, tile.first_row) + column * planes.channels + tile.channel;
  const i32 top = planes.top + tile.first_row - selection.rows / 2;
#pragma unroll 1
  for (i32 y = 0; y + selection.rows <= tile.height; ++y, out += planes.width()) {
    windows.move_to(y);
    if (x + selection.columns > tile.width) continue;
    const i32 inside = uncut(planes, selection, top + y, column - selection.columns / 2);
    const i32 numbers = is_float<T> ? selection.area - windows.count(gap_bucket) : inside;
    const i32 target = selection.target(numbers, numbers < inside);
    Code<T> code = top_code<T>;
    if (target >= 0) {
      windows.seek(target);
      const u32 first = y << 16 | x, last = first + ((selection.rows - 1) << 16 | (selection.columns - 1));
      const u32* bucket = tile.places + windows.pivot * u32(cut.size);
      code = tile.codes[tile.index(search(bucket, target - windows.below(), first, last))];
    }
    *out = epilogue(from_code<T>(code));
  }
}
