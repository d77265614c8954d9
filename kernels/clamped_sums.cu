// Sums over windows whose values are clamped first: see
// gpufilt/backends/primitives/clamped_sums.py.
//
// A block takes a stretch of one row. For each run of the window it stages what that run reads,
// and each thread adds it to the sums of a few outputs.
#include "convert.cuh"
#include "planes.cuh"

constexpr int sum_threads = 128;
constexpr int sums_per_thread = 4;
constexpr int longest_run = 256;  // as in gpufilt/backends/clamping.py
constexpr int most_channels = 4;

struct Runs {
  i32 count, above, left, shift;
};

template <class T, class Sum>
__global__ void __launch_bounds__(sum_threads)
    clamped_sums(const T* __restrict__ images, const T* __restrict__ lows,
                 const T* __restrict__ highs, Sum* __restrict__ out, Planes planes, T fill,
                 Runs window, const i16* __restrict__ runs) {
  using Held = Register<T>;
  using Partial = Choose<(sizeof(T) < 4), u32, Sum>;
  constexpr int stretch = sum_threads * sums_per_thread;
  __shared__ T line[stretch + longest_run * most_channels];
  const i64 image = batch_index();
  if (image >= planes.images) return;
  const i32 width = planes.width(), channels = planes.channels;
  const u32 stretches = (width + stretch - 1) / stretch;
  const i32 row = blockIdx.x / stretches, first = blockIdx.x % stretches * stretch;
  const i64 origin = planes.out_row_start(image, row);

  Held low[sums_per_thread], high[sums_per_thread];
  Sum sums[sums_per_thread] = {};
#pragma unroll
  for (int i = 0; i < sums_per_thread; ++i) {
    const i32 sample = lesser<i32>(first + threadIdx.x + i * sum_threads, width - 1);
    low[i] = lows[origin + sample], high[i] = highs[origin + sample];
  }

  for (i32 run = 0; run < window.count; ++run, runs += 3) {
    const i32 y = source_index(planes.top + row + runs[0] - window.above, planes.rows, planes.mode);
    const i32 start = first + (runs[1] - window.left) * channels, span = runs[2] * channels;
    for (i32 cell = threadIdx.x; cell < stretch + span - channels; cell += sum_threads) {
      const i32 x = source_sample(start + cell, planes.columns, channels, planes.mode);
      line[cell] = (y | x) < 0 ? fill : images[planes.row_start(image, y) + x];
    }
    __syncthreads();
    Partial partial[sums_per_thread] = {};
    for (i32 tap = threadIdx.x; tap < i32(threadIdx.x) + span; tap += channels) {
#pragma unroll
      for (int i = 0; i < sums_per_thread; ++i) {
        const Held value = lesser(greater<Held>(line[tap + i * sum_threads], low[i]), high[i]);
        if constexpr (is_float<T>) {
          partial[i] = fma(f64(value), 0x1p-25, partial[i]);
        } else if constexpr (sizeof(T) == 8) {
          partial[i] += u32((u64(value) - u64(low[i])) >> window.shift);
        } else {
          partial[i] += u32(value) - u32(low[i]);
        }
      }
    }
#pragma unroll
    for (int i = 0; i < sums_per_thread; ++i) sums[i] += partial[i];
    __syncthreads();
  }

#pragma unroll
  for (int i = 0; i < sums_per_thread; ++i) {
    const i32 sample = first + threadIdx.x + i * sum_threads;
    if (sample < width) out[origin + sample] = sums[i];
  }
}
