// What the kernels for ranks of large windows share.
#pragma once
#include "epilogues.cuh"
#include "planes.cuh"

// As `Rank` in gpufilt/backends/primitives/ranks.py, with the window that it is taken of.
struct Selection {
  f64 scale, offset, divisor;
  i32 rows, columns, area;
  i32 index;  // in a whole window
  i32 omit_nan, is_rectangle;

  // The sorted index among the `left` values of a window; -1 if there is none.
  __device__ i32 target(i32 left, bool holds_nan) const {
    if (left == area) return index;
    if (left == 0 || (holds_nan && !omit_nan)) return -1;
    return lesser(i32((scale * left + offset) / divisor), left - 1);
  }
};

// An unsigned integer that orders as T does, and fills a register.
template <class T> using Code = Choose<sizeof(T) == 8, u64, u32>;
template <class T> constexpr Code<T> top_code = Code<T>(~0ull >> (64 - 8 * sizeof(T)));

template <class T> __device__ __forceinline__ Code<T> key_code(Key<T> key) {
  return Code<T>(key) - Code<T>(least<Key<T>>);
}
template <class T> __device__ __forceinline__ T from_code(Code<T> code) {
  return from_key<T>(Key<T>(code + Code<T>(least<Key<T>>)));
}

template <class T> struct Sample {
  Code<T> code;
  bool is_cut;  // by "shrink"; its code is then the top one

  __device__ bool is_nan() const { return is_float<T> && !is_cut && code == top_code<T>; }
  __device__ bool counts() const { return !is_cut && !is_nan(); }
};

// One channel of the pixels that the windows of a tile cover, counted from their top left.
template <class T> struct Region {
  const T* __restrict__ pixels;
  i32 rows, columns, channels, row_mode, column_mode, top, left;
  Code<T> fill;

  // The tile starts at `row` of the output and at `column`.
  __device__ Region(const T* images, const Planes& planes, const Selection& selection, i64 image,
                    i32 channel, i32 row, i32 column, Key<T> fill)
      : pixels(images + planes.row_start(image, 0) + channel), rows(planes.rows),
        columns(planes.columns), channels(planes.channels), row_mode(planes.row_mode),
        column_mode(planes.column_mode), top(planes.top + row - selection.rows / 2),
        left(column - selection.columns / 2),
        fill(planes.shrinks() ? top_code<T> : key_code<T>(fill)) {}

  __device__ __forceinline__ const T* line(i32 y) const {
    const i32 row = source_index(top + y, rows, row_mode);
    return row < 0 ? nullptr : pixels + i64(row) * (columns * channels);
  }

  __device__ __forceinline__ Sample<T> at(const T* line, i32 x) const {
    const i32 column = source_index(left + x, columns, column_mode);
    if (line == nullptr || column < 0) return {fill, row_mode == mode_shrink};
    return {key_code<T>(to_key(line[column * channels])), false};
  }

  // What output (y, x) gets if it has no target.
  __device__ T without_rank(const Selection& selection, i32 y, i32 x) const {
    if constexpr (is_float<T>) {
      return from_code<T>(top_code<T>);
    } else {
      return from_code<T>(at(line(y + selection.rows / 2), x + selection.columns / 2).code);
    }
  }
};

// Bits `shift` to `shift + 31` of two words; this compiles to one funnel shift.
__device__ __forceinline__ u32 bits_from(u32 low, u32 high, u32 shift) {
  return u32((u64(high) << 32 | low) >> (shift & 31));
}

// A warp's words are the rows of a square of bits. This gives each lane its column.
__device__ __forceinline__ u32 transposed(u32 word) {
  u32 lower = 0xffff;
#pragma unroll
  for (int step = 16; step > 0; step /= 2, lower ^= lower << step) {
    const bool is_upper = threadIdx.x & step;
    const u32 other = __shfl_xor_sync(whole_warp, word, step);
    const u32 kept = is_upper ? ~lower : lower;
    word = (word & kept) | (bits_from(other, other, is_upper ? step : 32 - step) & ~kept);
  }
  return word;
}

template <class V, class Combine> __device__ __forceinline__ V over_warp(V value, Combine combine) {
#pragma unroll
  for (int step = 16; step > 0; step /= 2) {
    value = combine(value, __shfl_xor_sync(whole_warp, value, step));
  }
  return value;
}

// `combine` over the values of all threads, for each of them. It holds two barriers.
template <int Threads, class V, class Combine>
__device__ __forceinline__ V over_block(V value, Combine combine) {
  __shared__ V of_warps[Threads / warp_lanes];
  value = over_warp(value, combine);
  if (threadIdx.x % warp_lanes == 0) of_warps[threadIdx.x / warp_lanes] = value;
  __syncthreads();
  value = of_warps[0];
#pragma unroll
  for (int warp = 1; warp < Threads / warp_lanes; ++warp) value = combine(value, of_warps[warp]);
  __syncthreads();
  return value;
}
