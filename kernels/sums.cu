// Sums over windows: boxes and separable masks, in one pass or in two, and masks of any shape.
//
// All take the same arguments. `between` holds the column sums between two passes; each of its
// rows ends in an extra one, for the columns outside the image.
#include "sums.cuh"

constexpr int sum_threads = 256;
[[maybe_unused]] constexpr int sum_tile_width = 64;
[[maybe_unused]] constexpr int rows_per_thread = 4;

#define SUM_ARGUMENTS                                                                          \
  const typename Summing::Pixel *__restrict__ images, typename Summing::Out *__restrict__ out, \
      typename Summing::State *between, const typename Summing::Sum *__restrict__ weights,     \
      const f64 *__restrict__ statistics, Planes planes, Extent extent,                        \
      typename Summing::Sum fill, typename Summing::Parameters parameters

// Both passes over a tile of `part_rows` rows in shared memory.
template <class Summing, bool Weighted>
__global__ void __launch_bounds__(sum_threads, 1) sum_tiles(SUM_ARGUMENTS) {
  using State = typename Summing::State;
  const i64 image = batch_index();
  if (image >= planes.images) return;
  const Summing summer(images, planes, image, fill, parameters);
  const u32 tiles_across = (planes.width() + sum_tile_width - 1) / sum_tile_width;
  const i32 first_row = blockIdx.x / tiles_across * extent.part_rows;
  const i32 first_sample = blockIdx.x % tiles_across * sum_tile_width;
  const i32 left = extent.columns / 2 * planes.channels, lead = round_up(left, quad);
  const i32 pitch = 2 * lead + sum_tile_width, tile_rows = extent.part_rows + extent.rows - 1;
  State* tile = reinterpret_cast<State*>(dynamic_shared);
  State* columns = tile + tile_rows * pitch;
  summer.stage(tile, tile_rows, pitch, planes.top + first_row - extent.rows / 2,
               first_sample - lead);
  __syncthreads();

  const i32 groups = extent.part_rows / rows_per_thread;
#pragma unroll 1
  for (u32 item = threadIdx.x; item < u32(groups * pitch); item += sum_threads) {
    const i32 cell = item / pitch * rows_per_thread * pitch + item % pitch;
    State sums[rows_per_thread] = {};
    summer.template add_column<Weighted>(
        sums, [&](i32 row) { return tile[cell + row * pitch]; }, weights, extent.rows);
#pragma unroll
    for (int row = 0; row < rows_per_thread; ++row) columns[cell + row * pitch] = sums[row];
  }
  __syncthreads();

  const i32 across = threadIdx.x % sum_tile_width;
#pragma unroll 1
  for (i32 group = threadIdx.x / sum_tile_width; group < groups;
       group += sum_threads / sum_tile_width) {
    const State* start = columns + group * rows_per_thread * pitch + lead - left + across;
    State sums[rows_per_thread] = {};
#pragma unroll 1
    for (i32 tap = 0; tap < extent.columns; ++tap, start += planes.channels) {
#pragma unroll
      for (int row = 0; row < rows_per_thread; ++row) {
        summer.template add<Weighted>(sums[row], start[row * pitch],
                                      Weighted ? weights + extent.rows : weights, tap);
      }
    }
#pragma unroll
    for (int row = 0; row < rows_per_thread; ++row) {
      summer.finish(sums[row], out, statistics, first_row + group * rows_per_thread + row,
                    first_sample + across);
    }
  }
}

// The first of two passes. A thread sums one column for `part_rows` outputs. In a box they are no
// more than the window's rows, so each sum is a suffix and a prefix (van Herk, 1992).
template <class Summing, bool Weighted>
__global__ void __launch_bounds__(sum_threads, 1) sum_down(SUM_ARGUMENTS) {
  using State = typename Summing::State;
  const i64 image = batch_index();
  const i32 pitch = planes.width() + 1;
  const u32 blocks_across = (pitch + sum_threads - 1) / sum_threads;
  const i32 sample = blockIdx.x % blocks_across * sum_threads + threadIdx.x;
  if (image >= planes.images || sample >= pitch) return;
  const Summing summer(images, planes, image, fill, parameters);
  const i32 first_row = blockIdx.x / blocks_across * extent.part_rows;
  const i32 count = lesser(extent.part_rows, planes.out_rows - first_row);
  const i32 top = planes.top + first_row - extent.rows / 2;
  const bool is_inside = sample < planes.width();
  const auto* pixels = summer.source.pixels + (is_inside ? sample : 0);
  const auto load = [&](i32 row) {
    const i32 source = source_index(top + row, planes.rows, planes.mode);
    auto value = fill;
    if (is_inside && source >= 0) value = decltype(fill)(pixels[i64(source) * planes.width()]);
    return summer.lift(value, top + row, sample);
  };
  State* column = between + (image * planes.out_rows + first_row) * pitch + sample;

  if constexpr (Weighted) {
    State sums[2 * rows_per_thread] = {};
    summer.template add_column<true>(sums, load, weights, extent.rows);
#pragma unroll
    for (int row = 0; row < 2 * rows_per_thread; ++row) {
      if (row < count) column[i64(row) * pitch] = sums[row];
    }
  } else {
    State sum = {};
#pragma unroll 1
    for (i32 row = count - 1; row >= 0; --row) {
      summer.template add<false>(sum, load(row), weights, count - 1 - row);
      column[i64(row) * pitch] = sum;
    }
#pragma unroll 1
    for (i32 row = count; row < extent.rows + count - 1; ++row) {
      summer.template add<false>(sum, load(row), weights, row - count);
      const i64 done = row - extent.rows + 1;
      if (done >= 0) column[done * pitch] = summer.merge(column[done * pitch], sum);
    }
  }
}

// The second pass. A block sums a stretch of one row, `part_columns` of the window at a time. In a
// box it doubles the spans in shared memory, and takes those that make up the part's length.
template <class Summing, bool Weighted>
__global__ void __launch_bounds__(sum_threads, 1) sum_across(SUM_ARGUMENTS) {
  using State = typename Summing::State;
  const i64 image = batch_index();
  if (image >= planes.images) return;
  const Summing summer(images, planes, image, fill, parameters);
  const i32 width = planes.width(), channels = planes.channels;
  const u32 blocks_across = (width + sum_threads - 1) / sum_threads;
  const i32 row = blockIdx.x / blocks_across, first = blockIdx.x % blocks_across * sum_threads;
  const State* columns = between + (image * planes.out_rows + row) * (width + 1);
  State* spans = reinterpret_cast<State*>(dynamic_shared);
  [[maybe_unused]] State* doubled = spans + 2 * sum_threads;

  State sum = {};
#pragma unroll 1
  for (i32 done = 0; done < extent.columns; done += extent.part_columns) {
    const i32 part = lesser(extent.part_columns, extent.columns - done);
    const i32 cells = sum_threads + (part - 1) * channels;
    const i32 start = first + (done - extent.columns / 2) * channels;
    __syncthreads();
    for (i32 cell = threadIdx.x; cell < cells; cell += sum_threads) {
      const i32 source = source_sample(start + cell, planes.columns, channels, planes.mode);
      spans[cell] = columns[source < 0 ? width : source];
    }
    __syncthreads();
    if constexpr (Weighted) {
      for (i32 tap = 0; tap < part; ++tap) {
        summer.template add<true>(sum, spans[threadIdx.x + tap * channels], weights,
                                  extent.rows + done + tap);
      }
    } else {
#pragma unroll 1
      for (i32 span = 1;; span *= 2) {
        const i32 taken = part & (span - 1);
        if (part & span) {
          summer.template add<false>(sum, spans[threadIdx.x + taken * channels], weights,
                                     done + taken);
        }
        if (2 * span > part) break;
        for (i32 cell = threadIdx.x; cell + (2 * span - 1) * channels < cells; cell += sum_threads) {
          doubled[cell] = summer.merge(spans[cell], spans[cell + span * channels]);
        }
        __syncthreads();
        State* const spent = spans;
        spans = doubled;
        doubled = spent;
      }
    }
  }
  summer.finish(sum, out, statistics, row, first + threadIdx.x);
}

// A mask of any shape, whose weights come column by column. A tile is staged for each part of it.
template <class Summing, bool Weighted>
__global__ void __launch_bounds__(sum_threads, 1) sum_mask(SUM_ARGUMENTS) {
  using State = typename Summing::State;
  constexpr int own_rows = 2 * rows_per_thread;
  constexpr int mask_tile_rows = sum_threads / sum_tile_width * own_rows;
  const i64 image = batch_index();
  if (image >= planes.images) return;
  const Summing summer(images, planes, image, fill, parameters);
  const u32 tiles_across = (planes.width() + sum_tile_width - 1) / sum_tile_width;
  const i32 first_row = blockIdx.x / tiles_across * mask_tile_rows;
  const i32 first_sample = blockIdx.x % tiles_across * sum_tile_width;
  const i32 across = threadIdx.x % sum_tile_width, down = threadIdx.x / sum_tile_width * own_rows;
  const i32 channels = planes.channels;
  const i32 pitch = sum_tile_width + round_up((extent.part_columns - 1) * channels + quad - 1, quad);
  State* tile = reinterpret_cast<State*>(dynamic_shared);

  State sums[own_rows] = {};
#pragma unroll 1
  for (i32 top = 0; top < extent.rows; top += extent.part_rows) {
    const i32 rows = lesser(extent.part_rows, extent.rows - top);
#pragma unroll 1
    for (i32 left = 0; left < extent.columns; left += extent.part_columns) {
      const i32 start = first_sample + (left - extent.columns / 2) * channels;
      const i32 skew = start & (quad - 1);  // keeps the loads aligned
      __syncthreads();
      summer.stage(tile, mask_tile_rows + rows - 1, pitch,
                   planes.top + first_row + top - extent.rows / 2, start - skew);
      __syncthreads();
      const State* cell = tile + down * pitch + skew + across;
#pragma unroll 1
      for (i32 column = left; column < lesser(left + extent.part_columns, extent.columns);
           ++column, cell += channels) {
        summer.template add_column<Weighted>(
            sums, [&](i32 row) { return cell[row * pitch]; }, weights + column * extent.rows + top,
            rows);
      }
    }
  }
#pragma unroll
  for (int row = 0; row < own_rows; ++row) {
    summer.finish(sums[row], out, statistics, first_row + down + row, first_sample + across);
  }
}
