// Ranks of windows of any size and shape, in shared memory of a fixed size.
//
// A block takes the values of its region in rising slices, and each output counts down to its
// rank. A slice that cannot finish any output is only counted. The others are gathered and sorted
// once for the whole tile, and every output then passes over them 32 pixels at a time.
#include "ranks.cuh"

constexpr int slice_threads = 256;
constexpr int slice_warps = slice_threads / warp_lanes;
constexpr int slice_tile = 32;
constexpr int own_rows = slice_tile / slice_warps;
constexpr int digit_bits = 10;

// The window as bitmaps. Lane l serves column 31 - l of the tile, which spares reversing them.
struct Shape {
  const u32* __restrict__ words;  // each row has 32 blank bits before it and 64 after it
  i32 rows, columns;
  bool is_rectangle;

  // Of any row of a rectangle, 32 columns from `first`, which is at least -31.
  __device__ __forceinline__ u32 stretch(i32 first) const {
    const u32 ahead = u32((1ull << greater(lesser(columns - first, 32), 0)) - 1);
    return ahead & ~0u << greater(-first, 0);
  }

  __device__ __forceinline__ u32 stretch(i32 row, i32 first) const {
    if (u32(row) >= u32(rows) || first >= columns) return 0;
    const u32* pair = words + row * ((columns + 31) / 32 + 3) + (first + 32) / 32;
    return bits_from(pair[0], pair[1], first);
  }
};

template <class T> struct alignas(8) Item {
  Code<T> code;
  u16 y, x;
};

template <class T> struct SlicedTile {
  static constexpr int capacity = (32 << 10) / sizeof(Item<T>);
  union Shared {
    Item<T> items[capacity];
    i32 tallies[1 << digit_bits];
    i32 counts[slice_tile + 1][slice_tile];
  };

  Shared& shared;
  const Region<T> region;
  const Shape shape;
  const i32 region_rows, region_columns, lane, warp;

  // `visit(y, x, sample, is_there)` for the whole region. The lanes of a warp call it together.
  template <class Visit> __device__ __forceinline__ void scan(Visit visit) const {
    for (i32 y = warp; y < region_rows; y += slice_warps) {
      const T* line = region.line(y);
      for (i32 x = lane; x - lane < region_columns; x += warp_lanes) {
        visit(y, x, region.at(line, x), x < region_columns);
      }
    }
  }

  // For each of the thread's outputs, how many pixels of its window pass `test`.
  template <class Test> __device__ void count(Test test, i32 (&found)[own_rows]) const {
    for (i32 y = warp; y <= slice_tile; y += slice_warps) shared.counts[y][lane] = 0;
    __syncthreads();
    i32 in_row = 0;
    scan([&](i32 y, i32 x, Sample<T> sample, bool is_there) {
      const u32 passed = __ballot_sync(whole_warp, is_there && test(sample));
      const i32 top = greater(y - shape.rows + 1, 0), bottom = lesser(y + 1, slice_tile);
      if (shape.is_rectangle) {
        in_row += __popc(passed & shape.stretch(x - 31));
        if (x - lane + warp_lanes < region_columns) return;
        atomicAdd(&shared.counts[top][lane], in_row);
        atomicSub(&shared.counts[bottom][lane], in_row);
        in_row = 0;
      } else if (passed != 0) {
        for (i32 row = top; row < bottom; ++row) {
          atomicAdd(&shared.counts[row][lane], __popc(passed & shape.stretch(y - row, x - 31)));
        }
      }
    });
    __syncthreads();
    i32 sum = 0;  // a rectangle has left the differences between rows
    for (i32 y = 0; y < warp * own_rows; ++y) sum += shared.counts[y][lane];
#pragma unroll
    for (int row = 0; row < own_rows; ++row) {
      const i32 own = shared.counts[warp * own_rows + row][lane];
      found[row] = shape.is_rectangle ? sum += own : own;
    }
    __syncthreads();
  }

  // How many lanes' `tally` fit in `budget`; they are added to `taken`.
  __device__ __forceinline__ i32 take(i32 tally, i32 budget, i32& taken) const {
#pragma unroll
    for (int step = 1; step < warp_lanes; step *= 2) {
      const i32 earlier = __shfl_up_sync(whole_warp, tally, step);
      if (lane >= step) tally += earlier;
    }
    const i32 fitting = __popc(__ballot_sync(whole_warp, taken + tally <= budget));
    tally = __shfl_sync(whole_warp, tally, greater(fitting - 1, 0));
    if (fitting > 0) taken += tally;
    return fitting;
  }

  // The last code of a slice from `low` that holds one value, or else at most `budget` pixels.
  // Their number goes to `taken`. Each pass narrows the cut by one digit.
  __device__ Code<T> cut(Code<T> low, Code<T> high, i32 budget, i32& taken) const {
    for (taken = 0;;) {
      const i32 shift = greater(64 - __clzll(high - low) - digit_bits, 0);
      for (i32 i = threadIdx.x; i < 1 << digit_bits; i += slice_threads) shared.tallies[i] = 0;
      __syncthreads();
      scan([&](i32, i32, Sample<T> sample, bool is_there) {
        const Code<T> offset = sample.code - low;
        if (is_there && offset <= high - low) atomicAdd(&shared.tallies[offset >> shift], 1);
      });
      __syncthreads();
      i32 group = 0;  // each lane starts in a bank of its own
      for (i32 i = 0; i < warp_lanes; ++i) group += shared.tallies[32 * lane + (lane + i) % 32];
      i32 digit = 32 * take(group, budget, taken), next = 0;
      if (digit < 1 << digit_bits) {
        digit += take(shared.tallies[digit + lane], budget, taken);
        next = shared.tallies[digit];
      }
      __syncthreads();
      if (next == 0) return high;
      low += Code<T>(digit) << shift;
      if (2 * taken > budget || (shift == 0 && taken > 0)) return low - 1;
      if (shift == 0) return taken = next, low;
      if ((high - low) >> shift) high = low + (Code<T>(1) << shift) - 1;
    }
  }

  // Sort the pixels from `low` to `high` into `items` (Batcher, 1968); returns their number.
  __device__ i32 gather_sorted(Code<T> low, Code<T> high) const {
    __shared__ i32 gathered;
    if (threadIdx.x == 0) gathered = 0;
    __syncthreads();
    scan([&](i32 y, i32 x, Sample<T> sample, bool is_there) {
      const bool is_wanted = is_there && sample.code - low <= high - low;
      const u32 wanted = __ballot_sync(whole_warp, is_wanted);
      if (wanted == 0) return;
      const i32 first = lane == 0 ? atomicAdd(&gathered, __popc(wanted)) : 0;
      const i32 place = __shfl_sync(whole_warp, first, 0) + __popc(wanted & ((1u << lane) - 1));
      if (is_wanted) shared.items[place] = {sample.code, u16(y), u16(x)};
    });
    __syncthreads();
    const i32 taken = gathered;
    // Every comparator points up, so the items that a power of two would add are never needed.
    for (i32 run = 1; run < taken; run *= 2) {
      for (i32 step = run, mirror = 2 * run - 1; step > 0; mirror = step /= 2) {
        for (i32 pair = threadIdx.x;; pair += slice_threads) {
          const i32 first = pair + (pair & -step), second = first ^ mirror;
          if (first >= taken) break;
          if (second >= taken) continue;
          const Item<T> a = shared.items[first], b = shared.items[second];
          if (a.code > b.code) shared.items[first] = b, shared.items[second] = a;
        }
        __syncthreads();
      }
    }
    return taken;
  }

  // Count off the sorted items. An output whose need runs out among them gets its code.
  __device__ void walk(i32 taken, i32 (&needs)[own_rows], Code<T> (&codes)[own_rows]) const {
    u32 last_words[own_rows] = {};
    i32 last_places[own_rows] = {};
    for (i32 first = 0; first < taken; first += warp_lanes) {
      const Item<T> item = shared.items[lesser(first + lane, taken - 1)];
      const i32 y = first + lane < taken ? item.y - warp * own_rows : -1;
      const u32 in_columns = shape.is_rectangle ? transposed(shape.stretch(item.x - 31)) : 0;
      i32 signs = -1;
#pragma unroll
      for (int row = 0; row < own_rows; ++row) {
        const u32 held =
            shape.is_rectangle
                ? in_columns & __ballot_sync(whole_warp, u32(y - row) < u32(shape.rows))
                : transposed(shape.stretch(y - row, item.x - 31));
        if (needs[row] >= 0) {
          needs[row] -= __popc(held);
          last_words[row] = held, last_places[row] = first;
        }
        signs &= needs[row];
      }
      if (__all_sync(whole_warp, signs < 0)) break;
    }
#pragma unroll
    for (int row = 0; row < own_rows; ++row) {
      if (needs[row] >= 0 || last_words[row] == 0) continue;
      // The need has gone below zero by the wanted pixel and those after it in the word.
      u32 word = last_words[row];
      for (i32 before = __popc(word) + needs[row]; before > 0; --before) word &= word - 1;
      codes[row] = shared.items[last_places[row] + __ffs(word) - 1].code;
    }
  }
};

template <class T, class Epilogue>
__global__ void __launch_bounds__(slice_threads)
    rank_by_slices(const T* __restrict__ images, typename Epilogue::Out* __restrict__ out,
                   Epilogue epilogue, Planes planes,
                   Selection selection, const u32* __restrict__ bitmaps, Key<T> fill) {
  using Tile = SlicedTile<T>;
  __shared__ typename Tile::Shared shared;
  const i64 image = batch_index();
  if (image >= planes.images) return;
  const u32 across = (planes.columns + slice_tile - 1) / slice_tile;
  const i32 channel = blockIdx.x % planes.channels, place = blockIdx.x / planes.channels;
  const i32 first_row = place / across * slice_tile, first_column = place % across * slice_tile;
  const i32 rows = lesser(slice_tile, planes.out_rows - first_row);
  const i32 columns = lesser(slice_tile, planes.columns - first_column);
  const Tile tile{
      shared,
      Region<T>(images, planes, selection, image, channel, first_row, first_column, fill),
      Shape{bitmaps, selection.rows, selection.columns, selection.is_rectangle != 0},
      rows + selection.rows - 1,
      columns + selection.columns - 1,
      i32(threadIdx.x % warp_lanes),
      i32(threadIdx.x / warp_lanes)};
  const i32 x = warp_lanes - 1 - tile.lane, first_y = tile.warp * own_rows;
  const auto least_of = [](auto a, auto b) { return lesser(a, b); };

  Code<T> low = top_code<T>, top = 0;
  bool holds_nan = false, is_cut = false;
  tile.scan([&](i32, i32, Sample<T> sample, bool is_there) {
    if (!is_there) return;
    holds_nan |= sample.is_nan();
    is_cut |= sample.is_cut;
    if (sample.counts()) low = lesser(low, sample.code), top = greater(top, sample.code);
  });
  low = over_block<slice_threads>(low, least_of);
  top = ~over_block<slice_threads>(Code<T>(~top), least_of);
  holds_nan = __syncthreads_or(holds_nan);
  const bool is_partial = __syncthreads_or(holds_nan || is_cut);

  i32 missing[own_rows] = {}, nans[own_rows] = {}, needs[own_rows];
  if (is_partial) tile.count([](Sample<T> sample) { return !sample.counts(); }, missing);
  if constexpr (is_float<T>) {
    if (holds_nan && !selection.omit_nan) {
      tile.count([](Sample<T> sample) { return sample.is_nan(); }, nans);
    }
  }
  Code<T> codes[own_rows] = {};
#pragma unroll
  for (int row = 0; row < own_rows; ++row) {
    needs[row] = -1;
    if (first_y + row >= rows || x >= columns) continue;
    needs[row] = selection.target(selection.area - missing[row], nans[row] > 0);
    if (needs[row] < 0) {
      codes[row] = key_code<T>(to_key(tile.region.without_rank(selection, first_y + row, x)));
    }
  }

  for (;;) {
    u32 least_need = ~0u;  // read as unsigned, a finished output's need is the greatest
#pragma unroll
    for (int row = 0; row < own_rows; ++row) least_need = lesser(least_need, u32(needs[row]));
    const i32 safe = over_block<slice_threads>(least_need, least_of);
    if (safe < 0) break;
    Code<T> high = top;
    i32 taken = tile.region_rows * tile.region_columns;
    if (taken > Tile::capacity) high = tile.cut(low, top, greater(safe, Tile::capacity), taken);
    if (taken <= Tile::capacity && taken > safe) {
      tile.walk(tile.gather_sorted(low, high), needs, codes);
    } else {
      // Either nobody finishes here, or the slice is one value.
      i32 found[own_rows];
      tile.count([&](Sample<T> sample) { return sample.code - low <= high - low; }, found);
#pragma unroll
      for (int row = 0; row < own_rows; ++row) {
        if (needs[row] >= 0) needs[row] -= found[row], codes[row] = high;
      }
    }
    low = high + 1;
  }
#pragma unroll
  for (int row = 0; row < own_rows; ++row) {
    if (first_y + row >= rows || x >= columns) continue;
    out[planes.out_row_start(image, first_row + first_y + row) +
        (first_column + x) * planes.channels + channel] = epilogue(from_code<T>(codes[row]));
  }
}
