// The totals of labelled objects. A thread takes a stretch of a line, and hands in each run of it.
#include "convert.cuh"

constexpr int total_threads = 128, total_stretch = 16;

// A row of the table in gpufilt/backends/primitives/objects.py.
struct Totals {
  u64 area, sums[4];
  i64 greatest[4], complements[4];
};

struct Labelled {
  i64 lines, rows, columns, stretches;
};

template <class T>
__global__ void __launch_bounds__(total_threads)
    total_objects(const i32* __restrict__ labels, const T* __restrict__ pixels, i64* table,
                  Labelled shape) {
  using Sum = Choose<is_float<T> || sizeof(T) == 8, f64, i64>;
  const i64 task = i64(blockIdx.x) * total_threads + threadIdx.x, line = task / shape.stretches;
  if (line >= shape.lines) return;
  labels += line * shape.columns, pixels += line * shape.columns;
  const i64 slice = line / shape.rows, row = line % shape.rows;
  i64 column = task % shape.stretches * total_stretch;
  for (const i64 stop = lesser(column + total_stretch, shape.columns); column < stop;) {
    const i32 label = labels[column];
    const i64 first = column;
    i64 low = greatest<i64>, high = least<i64>;
    Sum sum = 0;
    for (; column < stop && labels[column] == label; ++column) {
      i64 key = i64(to_key(pixels[column]));
      if constexpr (!is_signed<T> && sizeof(T) == 8) key ^= least<i64>;
      sum += Sum(pixels[column]), low = lesser(low, key), high = greater(high, key);
    }
    if (label == 0) continue;
    Totals& totals = reinterpret_cast<Totals*>(table)[label - 1];
    const u64 area = column - first;
    atomicAdd(&totals.area, area);
    atomicAdd(totals.sums + 0, slice * area);
    atomicAdd(totals.sums + 1, row * area);
    atomicAdd(totals.sums + 2, (first + column - 1) * area / 2);
    atomicAdd(reinterpret_cast<Choose<is_float<Sum>, f64, u64>*>(totals.sums + 3), sum);
    const i64 lows[] = {slice, row, first, low}, highs[] = {slice, row, column - 1, high};
#pragma unroll
    for (int at = 0; at < 4; ++at) {
      // Reading first spares most atomics inside a large object.
      if (totals.greatest[at] < highs[at]) atomicMax(totals.greatest + at, highs[at]);
      if (totals.complements[at] < ~lows[at]) atomicMax(totals.complements + at, ~lows[at]);
    }
  }
}
