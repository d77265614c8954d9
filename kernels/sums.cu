// Sums over windows: boxes and separable masks, in one pass or in two, and masks of any shape.
//
// All take the same arguments. `between` holds the column sums between two passes; each of its
// rows ends in an extra one, for the columns outside the image.
#include "sums.cuh"

#define SUM_ARGUMENTS                                                                          \
  const typename Summing::Pixel *__restrict__ images, typename Summing::Out *__restrict__ out, \
      typename Summing::State *between, const typename Summing::Sum *__restrict__ weights,     \
      const f64 *__restrict__ statistics, Planes planes, Extent extent,                        \
      typename Summing::Sum fill, typename Summing::Parameters parameters,                     \
      typename Summing::Epilogue epilogue

// Both passes over a tile of `part_rows` rows in shared memory.
template <class Summing, bool Weighted>
__global__ void __launch_bounds__(sum_threads, 1) sum_tiles(SUM_ARGUMENTS) {
  using State = typename Summing::State;
  constexpr int own_rows = Summing::own_rows, step = sum_threads / sum_pitch * own_rows;
  const i64 image = batch_index();
  if (image >= planes.images) return;
  const Summing summer(images, planes, image, fill, parameters);
  const u32 tiles_across = (planes.width() + extent.tile_width - 1) / extent.tile_width;
  const i32 first_row = blockIdx.x / tiles_across * extent.part_rows;
  const i32 first_sample = blockIdx.x % tiles_across * extent.tile_width;
  const i32 left = extent.columns / 2 * planes.channels, lead = round_up(left, quad);
  const i32 across = threadIdx.x % sum_pitch, first = threadIdx.x / sum_pitch * own_rows;
  State* columns = reinterpret_cast<State*>(dynamic_shared);
  State* tile = columns + extent.part_rows * sum_pitch;
  summer.stage(tile, extent.part_rows + extent.rows - 1, planes.top + first_row - extent.rows / 2,
               first_sample - lead);
  __syncthreads();

#pragma unroll 1
  for (i32 down = first; down < extent.part_rows; down += step) {
    const i32 cell = down * sum_pitch + across;
    State sums[own_rows] = {};
    summer.template add_column<Weighted>(
        sums, [&](i32 row) { return tile[cell + row * sum_pitch]; }, weights, extent.rows);
#pragma unroll
    for (int row = 0; row < own_rows; ++row) columns[cell + row * sum_pitch] = sums[row];
  }
  __syncthreads();

  if (across >= extent.tile_width) return;
#pragma unroll 1
  for (i32 down = first; down < extent.part_rows; down += step) {
    const State* cell = columns + down * sum_pitch + lead - left + across;
    State sums[own_rows] = {};
    if constexpr (!Weighted) {
#pragma unroll
      for (int row = 0; row < own_rows; ++row) sums[row] = cell[row * sum_pitch];
    }
#pragma unroll 1
    for (i32 tap = Weighted ? 0 : 1; tap < extent.columns; ++tap) {
      const auto weight = Weighted ? weights[extent.rows + tap] : fill;
#pragma unroll
      for (int row = 0; row < own_rows; ++row) {
        summer.template add<Weighted>(sums[row], cell[tap * planes.channels + row * sum_pitch],
                                      weight);
      }
    }
    summer.finish(sums, out, epilogue, statistics, first_row + down, first_sample + across);
  }
}

// The first of two passes. A thread sums one column for `part_rows` outputs. In a box they are no
// more than the window's rows, so each sum is a suffix and a prefix (van Herk, 1992). They lie on a
// grid of the whole image, `part_columns` rows of which precede the band, so that no sum depends on
// where a band starts.
template <class Summing, bool Weighted>
__global__ void __launch_bounds__(sum_threads, 1) sum_down(SUM_ARGUMENTS) {
  using State = typename Summing::State;
  const i64 image = batch_index();
  const i32 width = planes.width(), pitch = width + 1;
  const u32 blocks_across = (pitch + sum_threads - 1) / sum_threads;
  const i32 sample = blockIdx.x % blocks_across * sum_threads + threadIdx.x;
  if (image >= planes.images || sample >= pitch) return;
  const Summing summer(images, planes, image, fill, parameters);
  const i32 first_row = blockIdx.x / blocks_across * extent.part_rows - extent.part_columns;
  const i32 count = lesser(extent.part_rows, planes.out_rows - first_row);
  const i32 top = planes.top + first_row - extent.rows / 2;
  const State outside = planes.shrinks() ? State{} : summer.lift(fill);
  const auto load = [&](i32 row) {
    const i32 source = source_index(top + row, planes.rows, planes.row_mode);
    if (source < 0 || sample == width) return outside;
    return summer.lift(decltype(fill)(summer.source.pixels[i64(source) * width + sample]));
  };
  State* column = between + (image * planes.out_rows + first_row) * pitch + sample;

  if constexpr (Weighted) {
    State sums[Summing::own_rows] = {};
    summer.template add_column<true>(sums, load, weights, extent.rows);
#pragma unroll
    for (int row = 0; row < Summing::own_rows; ++row) {
      if (row < count) column[i64(row) * pitch] = sums[row];
    }
  } else {
    State sum = {};
    const i32 split = extent.part_rows, first = greater(-first_row, 0);
#pragma unroll 1
    for (i32 row = split - 1; row >= first; --row) {
      const State state = load(row);
      sum = row == split - 1 ? state : summer.merge(sum, state);
      if (row < count) column[i64(row) * pitch] = sum;
    }
#pragma unroll 1
    for (i32 row = split; row < extent.rows + count - 1; ++row) {
      const State state = load(row);
      sum = row == split ? state : summer.merge(sum, state);
      const i64 done = row - extent.rows + 1;
      if (done >= first) column[done * pitch] = summer.merge(column[done * pitch], sum);
    }
  }
}

// The second pass. A block sums a stretch of one row, `part_columns` of the window at a time; each
// thread loads two cells. In a box it doubles their spans, and takes those that make up the part.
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
  State* const cells = reinterpret_cast<State*>(dynamic_shared) + threadIdx.x;

  State sum[1] = {};
#pragma unroll 1
  for (i32 done = 0; done < extent.columns; done += extent.part_columns) {
    const i32 part = lesser(extent.part_columns, extent.columns - done);
    const i32 start = first + i32(threadIdx.x) + (done - extent.columns / 2) * channels;
    const i32 beyond = (part - 1) * channels - i32(threadIdx.x);  // second cells from this one on
    const auto load = [&](i32 sample) {
      const i32 source = source_sample(sample, planes.columns, channels, planes.column_mode);
      return columns[source < 0 ? width : source];
    };
    State near = load(start), far = beyond > 0 ? load(start + sum_threads) : near;
    __syncthreads();
    if constexpr (Weighted) {
      cells[0] = near, cells[sum_threads] = far;
      __syncthreads();
      for (i32 tap = 0; tap < part; ++tap) {
        summer.template add<true>(sum[0], cells[tap * channels], weights[extent.rows + done + tap]);
      }
    } else {
      // Two buffers take turns, which spares a barrier.
#pragma unroll 1
      for (i32 span = 1, turn = 0;; span *= 2, turn ^= 2 * sum_threads) {
        cells[turn] = near, cells[turn + sum_threads] = far;
        __syncthreads();
        const i32 taken = part & (span - 1), shift = span * channels;
        if (part & span) {
          const State state = cells[turn + taken * channels];
          sum[0] = done + taken == 0 ? state : summer.merge(sum[0], state);
        }
        if (2 * span > part) break;
        near = summer.merge(near, cells[turn + shift]);
        if (shift < beyond) far = summer.merge(far, cells[turn + sum_threads + shift]);
      }
    }
  }
  summer.finish(sum, out, epilogue, statistics, row, first + threadIdx.x);
}

// A mask of any shape, whose weights come column by column. A tile is staged for each part of it.
template <class Summing, bool Weighted>
__global__ void __launch_bounds__(sum_threads, 1) sum_mask(SUM_ARGUMENTS) {
  using State = typename Summing::State;
  constexpr int own_rows = Summing::own_rows, tile_rows = sum_threads / sum_pitch * own_rows;
  const i64 image = batch_index();
  if (image >= planes.images) return;
  const Summing summer(images, planes, image, fill, parameters);
  const u32 tiles_across = (planes.width() + extent.tile_width - 1) / extent.tile_width;
  const i32 first_row = blockIdx.x / tiles_across * tile_rows;
  const i32 first_sample = blockIdx.x % tiles_across * extent.tile_width;
  const i32 across = threadIdx.x % sum_pitch, down = threadIdx.x / sum_pitch * own_rows;
  State* tile = reinterpret_cast<State*>(dynamic_shared);

  State sums[own_rows] = {};
#pragma unroll 1
  for (i32 top = 0; top < extent.rows; top += extent.part_rows) {
    const i32 rows = lesser(extent.part_rows, extent.rows - top);
#pragma unroll 1
    for (i32 left = 0; left < extent.columns; left += extent.part_columns) {
      const i32 start = first_sample + (left - extent.columns / 2) * planes.channels;
      const i32 skew = start & (quad - 1);  // keeps the loads aligned
      __syncthreads();
      summer.stage(tile, tile_rows + rows - 1, planes.top + first_row + top - extent.rows / 2,
                   start - skew);
      __syncthreads();
      if (across >= extent.tile_width) continue;
      const State* cell = tile + down * sum_pitch + skew + across;
      const i32 right = lesser(left + extent.part_columns, extent.columns);
#pragma unroll 1
      for (i32 column = left; column < right; ++column, cell += planes.channels) {
        summer.template add_column<Weighted>(
            sums, [&](i32 row) { return cell[row * sum_pitch]; },
            weights + column * extent.rows + top, rows);
      }
    }
  }
  if (across >= extent.tile_width) return;
  summer.finish(sums, out, epilogue, statistics, first_row + down, first_sample + across);
}
