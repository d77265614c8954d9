// Order statistics along long lines.
//
// A block holds a run of one line in shared memory. Each thread takes a pixel, counts its rank in
// the first window that holds it, updates that rank as the window slides, and writes the pixel to
// the outputs for which it has a wanted rank. Ties go by position, so each output has one writer.
#include "convert.cuh"
#include "planes.cuh"

constexpr int line_threads = 128;

struct Lines {
  i32 down, across, size, rank;
  i32 run, count;  // outputs per block, and parallel lines per run
};

template <class T>
__global__ void __launch_bounds__(line_threads)
    line_ranks(const T* __restrict__ images, T* low, T* high, Planes planes, Lines lines,
               Key<T> fill) {
  Key<T>* keys = reinterpret_cast<Key<T>*>(dynamic_shared);
  const i64 image = batch_index();
  if (image >= planes.images) return;
  const i32 size = lines.size, start = blockIdx.x / lines.count * lines.run;
  const i32 line = blockIdx.x % lines.count / planes.channels;
  const i32 channel = blockIdx.x % lines.count % planes.channels;

  // A diagonal is cut to the steps that lie inside the image.
  i32 row = lines.down ? start : line, column = lines.down ? line : start;
  i32 outputs = lesser(lines.run, (lines.down ? planes.out_rows : planes.columns) - start);
  if (lines.down && lines.across) {
    const i32 skipped = greater(lines.run - 1 - line, 0);
    column = greater(line - (lines.run - 1), 0);
    row += skipped;
    outputs = lesser(outputs - skipped, planes.columns - column);
    if (lines.across < 0) column = planes.columns - 1 - column;
  }
  if (outputs <= 0) return;

  bool holds_nan = false;
  for (i32 i = threadIdx.x; i < outputs + size - 1; i += line_threads) {
    const i32 step = i - size / 2;
    const i32 y = source_index(planes.top + row + step * lines.down, planes.rows, planes.row_mode);
    const i32 x = source_index(column + step * lines.across, planes.columns, planes.column_mode);
    Key<T> key = fill;
    if ((y | x) >= 0) {
      key = to_key(images[planes.row_start(image, y) + x * planes.channels + channel]);
    }
    keys[i] = key;
    if constexpr (is_float<T>) holds_nan |= key == greatest<Key<T>>;
  }
  holds_nan = __syncthreads_or(holds_nan);

  const i64 origin = planes.out_row_start(image, row) + column * planes.channels + channel;
  const i64 stride = i64(lines.down) * planes.width() + lines.across * planes.channels;
  for (i32 i = threadIdx.x; i < outputs + size - 1; i += line_threads) {
    const Key<T> key = keys[i];
    const i32 first = greater(i - size + 1, 0), last = lesser(i, outputs - 1);
    i32 rank = 0;
    for (i32 j = first; j < i; ++j) rank += keys[j] <= key;
    for (i32 j = i + 1; j < first + size; ++j) rank += keys[j] < key;
    const i32 lower = lines.rank, upper = size - 1 - lower;
    const Key<T>*leaving = keys + first, *const end = keys + last;
#pragma unroll 1
    for (;; ++leaving) {
      if (rank == lower || rank == upper) {
        const i64 place = origin + i32(leaving - keys) * stride;
        if (rank == lower) low[place] = from_key<T>(key);
        if (rank == upper) high[place] = from_key<T>(key);
      }
      if (leaving == end) break;
      rank += (leaving[size] < key) - (*leaving <= key);
    }
  }
  if (!holds_nan) return;

  __syncthreads();  // the NaNs must land after the values that they replace
  for (i32 window = threadIdx.x; window < outputs; window += line_threads) {
    Key<T> top = keys[window];
    for (i32 j = 1; j < size; ++j) top = greater(top, keys[window + j]);
    if (top != greatest<Key<T>>) continue;
    low[origin + window * stride] = high[origin + window * stride] = from_key<T>(top);
  }
}
