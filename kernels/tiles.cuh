// Reading an image for a shared-memory tile: four samples at a time, through the border.
#pragma once
#include "convert.cuh"
#include "planes.cuh"

constexpr int quad = 4;

__device__ constexpr int round_up(int value, int step) { return (value + step - 1) / step * step; }

// One image, extended without end and converted as `to_staged` does.
template <class T, class Staged> struct Extended {
  const T* __restrict__ pixels;
  i32 rows, columns, channels, row_mode, column_mode;
  Staged fill;

  // Pass `channels` as a constant where there is one: that spares a division at the border.
  __device__ Extended(const T* images, const Planes& planes, i64 image, i32 channels, Staged fill)
      : pixels(images + planes.row_start(image, 0)), rows(planes.rows), columns(planes.columns),
        channels(channels), row_mode(planes.row_mode), column_mode(planes.column_mode),
        fill(fill) {}

  // One wide load where the four samples lie inside the row and are aligned.
  __device__ __forceinline__ Pack<Staged, quad> quad_at(i32 row, i32 sample) const {
    using Wide = Pack<T, quad>;
    const i32 width = columns * channels;
    Pack<Staged, quad> staged = {{fill, fill, fill, fill}};
    row = source_index(row, rows, row_mode);
    if (row < 0) return staged;
    const T* line = pixels + i64(row) * width;
    if (sample >= 0 && sample + quad <= width && is_aligned<Wide>(line + sample)) {
      const Wide wide = *reinterpret_cast<const Wide*>(line + sample);
#pragma unroll
      for (int i = 0; i < quad; ++i) staged.at[i] = to_staged<Staged>(wide.at[i]);
    } else {
#pragma unroll
      for (int i = 0; i < quad; ++i) {
        const i32 source = source_sample(sample + i, columns, channels, column_mode);
        if (source >= 0) staged.at[i] = to_staged<Staged>(line[source]);
      }
    }
    return staged;
  }
};
