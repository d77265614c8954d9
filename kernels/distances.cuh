// The vector median's arithmetic: see gpufilt/backends/common/distances.py.
#pragma once
#include "convert.cuh"
#include "planes.cuh"

template <class T, class Work, int Norm> struct Metric {
  static constexpr bool is_wide = !is_float<T> && sizeof(T) == 8;
  // As a float, a 64-bit integer would be blurred before it is subtracted.
  using Held = Choose<is_wide, T, Work>;

  Work scale, slack;

  __device__ __forceinline__ Held prepared(T sample) const {
    if constexpr (is_float<T>) {
      constexpr T largest = T(sizeof(T) == 4 ? 0x1.fffffep127 : 0x1.fffffffffffffp1023);
      return Work(sample > largest ? largest : sample < -largest ? -largest : sample) * scale;
    } else {
      return Held(sample);
    }
  }

  static __device__ __forceinline__ Work gap(Held one, Held other) {
    if constexpr (is_wide) {
      return Work(u64(greater(one, other)) - u64(lesser(one, other)));
    } else {
      return one - other;
    }
  }

  template <class Gaps> static __device__ __forceinline__ Work distance(i32 channels, Gaps gaps) {
    Work size = 0, squares = 0, unit = 1, factor = 1;
    if constexpr (Norm == 1 || is_float<T>) {
      size = fabs(gaps(0));
      for (i32 channel = 1; channel < channels; ++channel) size += fabs(gaps(channel));
    }
    if constexpr (Norm == 2 && is_float<T>) {
      // Very large and very small gaps are scaled, so that their squares exist.
      constexpr Work safe = Work(sizeof(Work) == 4 ? 0x1p50 : 0x1p400);
      constexpr Work rescue = Work(sizeof(Work) == 4 ? 0x1p80 : 0x1p700);
      if (size > safe) unit = rescue, factor = 1 / rescue;
      if (size < 1 / safe) unit = 1 / rescue, factor = rescue;
    }
    for (i32 channel = 0; channel < channels; ++channel) {
      const Work step = is_float<T> ? gaps(channel) * factor : gaps(channel);
      // The squares of bytes are exact, so fusing changes nothing.
      squares = sizeof(T) == 1 || channel == 0 ? fma(step, step, squares) : squares + step * step;
    }
    return Norm == 1 ? size : is_float<T> ? sqrt(squares) * unit : sqrt(squares);
  }
};

// The best candidate for one output so far.
template <class Work> struct Holder {
  Work bar = Work(same_bits<f32>(0x7f800000));
  i32 place = -1;  // in the window, in row order

  __device__ __forceinline__ void bid(Work sum, i32 own_place, bool is_centre, Work slack) {
    const Work lowered = sum * slack;
    if (is_centre ? lowered * slack <= bar : sum < bar) bar = lowered, place = own_place;
  }
};

// An image that is extended without end.
template <class T> struct Pixels {
  const T* __restrict__ images;
  Planes planes;
  i64 image;
  T fill;

  // The offset of a pixel's first channel; -1 for `fill`.
  __device__ __forceinline__ i64 find(i32 row, i32 column) const {
    row = source_index(planes.top + row, planes.rows, planes.row_mode);
    column = source_index(column, planes.columns, planes.column_mode);
    return (row | column) < 0 ? -1 : planes.row_start(image, row) + column * planes.channels;
  }

  __device__ __forceinline__ T at(i64 pixel, i32 channel) const {
    return pixel < 0 ? fill : images[pixel + channel];
  }

  template <class Measure>
  __device__ __forceinline__ auto apart(const Measure& metric, i64 one, i64 other) const {
    return metric.distance(planes.channels, [&](i32 channel) {
      return metric.gap(metric.prepared(at(one, channel)), metric.prepared(at(other, channel)));
    });
  }

  // Only NaN leaves an output without a holder.
  __device__ __forceinline__ void
  deliver(T* out, i32 row, i32 column, i32 place, i32 rows, i32 columns) const {
    const i32 down = place / columns - rows / 2, across = place % columns - columns / 2;
    const i64 winner = find(row + down, column + across);
    out += planes.out_row_start(image, row) + column * planes.channels;
    for (i32 channel = 0; channel < planes.channels; ++channel) {
      out[channel] = place < 0 ? from_key<T>(greatest<Key<T>>) : at(winner, channel);
    }
  }
};
