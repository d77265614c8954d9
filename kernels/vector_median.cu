// The vector median.
#include "distances.cuh"

[[maybe_unused]] constexpr int tile_threads = 512;

// Small windows. A thread measures one pixel of a tile and keeps its sum for every place in a
// window in registers. The outputs then collect them through shared memory. `Footprint`
// has a bit for each place, in row order, or is 0 for the whole rectangle.
template <class T, class Work, int Norm, int Rows, int Columns, int Channels, u64 Footprint>
__global__ void __launch_bounds__(tile_threads, 1)
    select_in_tiles(const T* __restrict__ images, T* __restrict__ out, Planes planes, T fill,
                    Metric<T, Work, Norm> metric) {
  using Held = typename Metric<T, Work, Norm>::Held;
  constexpr int out_rows = tile_threads / warp_lanes - (Rows - 1);
  constexpr int out_columns = warp_lanes - (Columns - 1);
  // What is read beyond the tile only goes into the sums of outputs beyond it.
  constexpr int spare = (Rows - 1) * warp_lanes + Columns - 1;
  __shared__ Held cells[spare + Channels * tile_threads + spare];
  __shared__ Work offers[Columns][tile_threads];
  const Pixels<T> pixels{images, planes, batch_index(), fill};
  if (pixels.image >= planes.images) return;
  const u32 tiles_across = (planes.columns + out_columns - 1) / out_columns;
  const i32 y = threadIdx.x / warp_lanes, x = threadIdx.x % warp_lanes;
  const i32 row = blockIdx.x / tiles_across * out_rows + y;
  const i32 column = blockIdx.x % tiles_across * out_columns + x;

  Held own[Channels], *centre = cells + spare + threadIdx.x;
  const i64 pixel = pixels.find(row - Rows / 2, column - Columns / 2);
#pragma unroll
  for (int channel = 0; channel < Channels; ++channel) {
    centre[channel * tile_threads] = own[channel] = metric.prepared(pixels.at(pixel, channel));
  }
  if (i32(threadIdx.x) < spare) centre[-spare] = centre[Channels * tile_threads] = 0;
  __syncthreads();

  const auto measure = [&](int down, int across) {
    return metric.distance(Channels, [&](int channel) {
      return metric.gap(own[channel], centre[channel * tile_threads + down * warp_lanes + across]);
    });
  };
  const auto add_row = [&](int down, Work* sums) {
    Work left[Columns] = {}, right[Columns] = {measure(down, 0)};
#pragma unroll
    for (int j = 1; j < Columns; ++j) {
      left[j] = j > 1 ? left[j - 1] + measure(down, -j) : measure(down, -j);
      right[j] = right[j - 1] + measure(down, j);
    }
#pragma unroll
    for (int j = 0; j < Columns; ++j) sums[j] += left[j] + right[Columns - 1 - j];
  };
  const auto holds = [](int i, int j) {
    if (i < 0 || i >= Rows || j < 0 || j >= Columns) return false;
    return Footprint == 0 || (Footprint >> (i * Columns + j) & 1) != 0;
  };
  Work sums[Rows][Columns] = {}, upwards[Columns] = {};
  if constexpr (Footprint == 0) {
    Work downwards[Columns] = {};
#pragma unroll
    for (int down = 0; down < Rows; ++down) {
      add_row(down, downwards);
#pragma unroll
      for (int j = 0; j < Columns; ++j) sums[Rows - 1 - down][j] = downwards[j];
    }
  } else {
#pragma unroll
    for (int down = 1 - Rows; down < Rows; ++down) {
#pragma unroll
      for (int across = 1 - Columns; across < Columns; ++across) {
        const Work distance = measure(down, across);
#pragma unroll
        for (int place = 0; place < Rows * Columns; ++place) {
          const int i = place / Columns, j = place % Columns;
          if (holds(i + down, j + across)) sums[i][j] += distance;
        }
      }
    }
  }

  const bool has_output = y < out_rows && x < out_columns;
  Holder<Work> holder;
#pragma unroll
  for (int i = 0; i < Rows; ++i) {
    if (i > 0 && Footprint == 0) add_row(-i, upwards);
#pragma unroll
    for (int j = 0; j < Columns; ++j) {
      if (holds(i, j)) offers[j][threadIdx.x] = sums[i][j] + upwards[j];
    }
    __syncthreads();
    if (has_output) {
#pragma unroll
      for (int j = 0; j < Columns; ++j) {
        if (!holds(i, j)) continue;
        const Work sum = offers[j][threadIdx.x + i * warp_lanes + j];
        holder.bid(sum, i * Columns + j, i == Rows / 2 && j == Columns / 2, metric.slack);
      }
    }
    __syncthreads();
  }
  if (has_output && row < planes.out_rows && column < planes.columns) {
    pixels.deliver(out, row, column, holder.place, Rows, Columns);
  }
}

[[maybe_unused]] constexpr int column_threads = 128;

struct Sides {
  i32 rows, columns, area;
};

// Any rectangle and any number of channels, in constant memory. A thread takes a few outputs of one
// column, which share each candidate's running sums.
template <class T, class Work, int Norm>
__global__ void __launch_bounds__(column_threads, 2)
    select_in_columns(const T* __restrict__ images, T* __restrict__ out, Planes planes, T fill,
                      Metric<T, Work, Norm> metric, Sides window) {
  constexpr int most_outputs = 8;
  const Pixels<T> pixels{images, planes, batch_index(), fill};
  const u32 stretches = (planes.columns + column_threads - 1) / column_threads;
  const i32 first = blockIdx.x / stretches * most_outputs;
  const i32 column = blockIdx.x % stretches * column_threads + threadIdx.x;
  if (pixels.image >= planes.images || column >= planes.columns) return;
  const i32 outputs = lesser(most_outputs, planes.out_rows - first), span = window.rows + outputs - 1;
  const i32 top = first - window.rows / 2, left = column - window.columns / 2;

  Holder<Work> holders[most_outputs];
  for (i32 y = 0; y < span; ++y) {
    for (i32 x = 0; x < window.columns; ++x) {
      const i64 candidate = pixels.find(top + y, left + x);
      Work sums[most_outputs] = {}, running = 0;
      // The rows from the candidate's own downwards, then those above it upwards.
      for (i32 turn = 0; turn < span; ++turn) {
        const i32 row = y + turn < span ? y + turn : span - 1 - turn;
        Work leftwards = 0, rightwards = 0;
        for (i32 step = 0; step < window.columns; ++step) {
          const bool goes_right = x + step < window.columns;
          const i32 across = goes_right ? x + step : window.columns - 1 - step;
          const i64 other = pixels.find(top + row, left + across);
          const Work distance = pixels.apart(metric, candidate, other);
          if (goes_right) rightwards += distance;
          if (!goes_right) leftwards += distance;
        }
        running = (row == y - 1 ? 0 : running) + (leftwards + rightwards);
        const i32 finished = row < y ? row : row - (window.rows - 1);
#pragma unroll
        for (int i = 0; i < most_outputs; ++i) sums[i] += i == finished ? running : 0;
      }
#pragma unroll
      for (int i = 0; i < most_outputs; ++i) {
        if (u32(y - i) >= u32(window.rows)) continue;
        const bool is_centre = y - i == window.rows / 2 && x == window.columns / 2;
        holders[i].bid(sums[i], (y - i) * window.columns + x, is_centre, metric.slack);
      }
    }
  }
#pragma unroll
  for (int i = 0; i < most_outputs; ++i) {
    if (i >= outputs) break;
    pixels.deliver(out, first + i, column, holders[i].place, window.rows, window.columns);
  }
}

// Any footprint, pair by pair. `places` lists its rows and columns.
template <class T, class Work, int Norm>
__global__ void __launch_bounds__(column_threads, 2)
    select_by_pairs(const T* __restrict__ images, T* __restrict__ out, Planes planes, T fill,
                    Metric<T, Work, Norm> metric, Sides window, const i16* __restrict__ places) {
  const Pixels<T> pixels{images, planes, batch_index(), fill};
  const u32 stretches = (planes.columns + column_threads - 1) / column_threads;
  const i32 row = blockIdx.x / stretches;
  const i32 column = blockIdx.x % stretches * column_threads + threadIdx.x;
  if (pixels.image >= planes.images || column >= planes.columns) return;
  const i32 top = row - window.rows / 2, left = column - window.columns / 2;

  Holder<Work> holder;
  for (i32 own = 0; own < window.area; ++own) {
    const i32 y = places[2 * own], x = places[2 * own + 1];
    const i64 candidate = pixels.find(top + y, left + x);
    Work sum = 0;
    for (i32 other = 0; other < window.area; ++other) {
      const i64 pixel = pixels.find(top + places[2 * other], left + places[2 * other + 1]);
      sum += pixels.apart(metric, candidate, pixel);
    }
    const bool is_centre = y == window.rows / 2 && x == window.columns / 2;
    holder.bid(sum, y * window.columns + x, is_centre, metric.slack);
  }
  pixels.deliver(out, row, column, holder.place, window.rows, window.columns);
}
