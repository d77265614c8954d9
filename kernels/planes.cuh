// The shape of a batch, and the one place that maps an index through the border.
#pragma once
#include "types.cuh"

// As in gpufilt/core/borders.py.
enum Mode { mode_nearest, mode_reflect, mode_mirror, mode_wrap, mode_constant, mode_shrink };

// As `planes` in gpufilt/backends/cuda/launching.py packs it.
struct Planes {
  i64 images;
  i32 rows, columns, channels;
  i32 row_mode, column_mode;
  i32 top, out_rows;  // the band of the result that the output receives

  __device__ bool shrinks() const { return row_mode == mode_shrink; }
  __device__ i32 width() const { return columns * channels; }
  __device__ i64 row_start(i64 image, i32 row) const { return (image * rows + row) * width(); }
  __device__ i64 out_row_start(i64 image, i32 row) const {
    return (image * out_rows + row) * width();
  }
};

// As `volumes` there packs it. The entries are for slices, rows and columns.
struct Volumes {
  i64 count;
  i32 sides[3], out_sides[3], halo[3], modes[3];
};

// Where a sample of a pixel program lies.
struct Position {
  u32 image, row, column, channel;
};

// The batch spreads over the grid's y and z, which each stop at 65,535. The last blocks may get an
// index past the batch, and must then return.
__device__ __forceinline__ i64 batch_index() { return blockIdx.y + i64(gridDim.y) * blockIdx.z; }

// An unsigned product that widens and adds is one instruction; with signs it takes eight.
template <class T> __device__ __forceinline__ T* rows_below(T* place, u32 rows, u32 width) {
  return place + u64(rows) * width;
}

// Where position `index` of an extended axis comes from; -1 for nowhere.
__device__ __forceinline__ i32 source_index(i32 index, i32 length, i32 mode) {
  if (u32(index) < u32(length)) return index;
  if (mode == mode_nearest) return index < 0 ? 0 : length - 1;
  if (mode >= mode_constant) return -1;
  const i32 period =
      mode == mode_wrap ? length : mode == mode_reflect ? 2 * length : greater(2 * length - 2, 1);
  index %= period;
  if (index < 0) index += period;
  return index < length ? index : period - index - (mode == mode_reflect);
}

// The same for a sample of a row with interleaved channels.
__device__ __forceinline__ i32 source_sample(i32 sample, i32 columns, i32 channels, i32 mode) {
  if (u32(sample) < u32(columns * channels)) return sample;
  const i32 column = (sample < 0 ? sample - channels + 1 : sample) / channels;
  const i32 source = source_index(column, columns, mode);
  return source < 0 ? -1 : sample + (source - column) * channels;
}
