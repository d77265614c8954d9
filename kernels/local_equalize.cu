// Local equalization: the share of each pixel's window that is no lighter than the pixel.
#include "planes.cuh"

constexpr int local_threads = 128;
[[maybe_unused]] constexpr int local_run = 256;

struct LocalWindow {
  i32 rows, columns, levels;

  __device__ i32 equalized(i32 centre, i32 below, i32 counted) const {
    if (centre == levels) return levels;
    return i32((2 * u64(levels - 1) * below + counted) / (2 * u64(counted)));
  }
};

// One channel of an image, extended through its border. What does not count reads as a gap.
template <class T> struct Extended {
  const T* plane;
  Planes planes;
  i32 outside;

  __device__ Extended(const T* images, const T* fills, Planes shape, i64 image, i32 channel,
                      i32 gap)
      : plane(images + shape.row_start(image, 0) + channel),
        planes(shape),
        outside(shape.row_mode == mode_constant ? fills[image * shape.channels + channel] : gap) {}

  __device__ const T* row(i32 y) const {
    y = source_index(planes.top + y, planes.rows, planes.row_mode);
    return y < 0 ? nullptr : plane + i64(y) * planes.width();
  }
  __device__ i32 at(const T* line, i32 x) const {
    x = source_index(x, planes.columns, planes.column_mode);
    return line && x >= 0 ? line[x * planes.channels] : outside;
  }
};

[[maybe_unused]] constexpr int direct_rows = 8;

// For small windows: a thread compares each sample, out of the L1 cache, with several pixels of
// its column, and adds a row's counts to those whose window holds the row.
template <class T>
__global__ void __launch_bounds__(local_threads, 4)
    equalize_directly(const T* __restrict__ images, T* __restrict__ out, const T* fills,
                      Planes planes, LocalWindow window) {
  const i32 width = planes.width(), strips = (width + local_threads - 1) / local_threads;
  const i32 sample = blockIdx.x % strips * local_threads + threadIdx.x;
  const i32 top = blockIdx.x / strips * direct_rows,
            outputs = lesser(direct_rows, planes.out_rows - top);
  const i64 image = batch_index();
  if (image >= planes.images || sample >= width) return;
  const Extended<T> source(images, fills, planes, image, sample % planes.channels, window.levels);
  const i32 left = sample / planes.channels - window.columns / 2;
  const bool within = left >= 0 && left + window.columns <= planes.columns;
  const i64 first = planes.row_start(image, planes.top + top) + sample;

  i32 centres[direct_rows], below[direct_rows] = {}, counted[direct_rows] = {};
#pragma unroll
  for (int i = 0; i < direct_rows; ++i) {
    centres[i] = images[first + i64(lesser(i, outputs - 1)) * width];
  }
#pragma unroll 1
  for (i32 down = 0; down < window.rows + outputs - 1; ++down) {
    // Signs are added, as a shift and an addition are one instruction.
    u32 above[direct_rows] = {}, known = 0;
    const auto visit = [&](i32 level) {
      known += u32(level - window.levels) >> 31;
#pragma unroll
      for (int i = 0; i < direct_rows; ++i) above[i] += u32(centres[i] - level) >> 31;
    };
    const T* line = source.row(top - window.rows / 2 + down);
    if (line && within) {
      line += left * planes.channels;
#pragma unroll 1
      for (i32 x = window.columns; x > 0; --x, line += planes.channels) visit(*line);
    } else {
#pragma unroll 1
      for (i32 x = left; x < left + window.columns; ++x) visit(source.at(line, x));
    }
#pragma unroll
    for (int i = 0; i < direct_rows; ++i) {
      if (u32(down - i) < u32(window.rows)) {
        below[i] += window.columns - above[i], counted[i] += known;
      }
    }
  }
#pragma unroll
  for (int i = 0; i < direct_rows; ++i) {
    if (i < outputs) {
      out[planes.out_row_start(image, top + i) + sample] =
          T(window.equalized(centres[i], below[i], counted[i]));
    }
  }
}

__device__ __forceinline__ i32 warp_total(i32 value) {
#pragma unroll
  for (int distance = 1; distance < warp_lanes; distance *= 2) {
    value += __shfl_xor_sync(whole_warp, value, distance);
  }
  return value;
}

// A warp slides a window's histogram down a run of 256 pixels, one row in and one row out at each
// step. 16-bit levels fit the same 256 bins, because only their order among the run's own pixels
// matters: a sample's bin is the number of those that are darker.
template <class T>
__global__ void __launch_bounds__(local_threads)
    equalize_sliding(const T* __restrict__ images, T* __restrict__ out, const T* fills,
                     Planes planes, LocalWindow window) {
  constexpr int warps = local_threads / warp_lanes;
  __shared__ i32 histograms[warps][local_run];
  __shared__ T pixels[warps][local_run], sorted_pixels[warps][local_run];
  const i32 lane = threadIdx.x % warp_lanes, warp = threadIdx.x / warp_lanes;
  const i32 strips = (planes.width() + warps - 1) / warps, top = blockIdx.x / strips * local_run;
  const i32 sample = blockIdx.x % strips * warps + warp,
            steps = lesser(local_run, planes.out_rows - top);
  const i64 image = batch_index();
  if (image >= planes.images || sample >= planes.width()) return;
  const Extended<T> source(images, fills, planes, image, sample % planes.channels, window.levels);
  const i32 left = sample / planes.channels - window.columns / 2, upper = top - window.rows / 2;
  i32* histogram = histograms[warp];
  T *centres = pixels[warp], *sorted = sorted_pixels[warp];

  for (i32 step = lane; step < local_run; step += warp_lanes) {
    histogram[step] = 0;
    centres[step] =
        step < steps ? images[planes.row_start(image, planes.top + top + step) + sample]
                     : greatest<T>;
  }
  __syncwarp();
  if constexpr (sizeof(T) > 1) {
    for (i32 step = lane; step < local_run; step += warp_lanes) {
      i32 rank = step < steps ? 0 : step;
      for (i32 other = 0; other < (step < steps ? steps : 0); ++other) {
        rank += centres[other] < centres[step] + (other < step);
      }
      sorted[rank] = centres[step];
    }
    __syncwarp();
  }
  const auto bin_of = [&](i32 level) {
    if constexpr (sizeof(T) == 1) {
      return level;
    } else {
      i32 darker = 0;
#pragma unroll
      for (i32 half = local_run / 2; half; half /= 2)
        darker += sorted[darker + half - 1] < level ? half : 0;
      return darker + (sorted[darker] < level);
    }
  };
  i32 counted = 0;  // this lane's part
  const auto update = [&](i32 level, i32 change) {
    if (level >= window.levels) return;
    counted += change;
    if (const i32 bin = bin_of(level); bin < local_run) atomicAdd(histogram + bin, change);
  };

  i32 own_below = 0, own_counted = 0;
  for (i32 step = 1 - window.rows; step < steps; ++step) {
    const T* entering = source.row(upper + step + window.rows - 1);
    const T* leaving = source.row(upper + step - 1);
    for (i32 x = left + lane; x < left + window.columns; x += warp_lanes) {
      const i32 fresh = source.at(entering, x),
                old = step > 0 ? source.at(leaving, x) : window.levels;
      if (fresh != old) update(fresh, 1), update(old, -1);
    }
    if (step < 0) continue;
    __syncwarp();
    i32 below = 0;
    for (i32 bin = lane, last = bin_of(centres[step]); bin <= last; bin += warp_lanes) {
      below += histogram[bin];
    }
    __syncwarp();
    // Each lane keeps one step's totals, so that 32 divisions are done at once.
    below = warp_total(below);
    const i32 all = warp_total(counted), turn = step % warp_lanes;
    if (lane == turn) own_below = below, own_counted = all;
    if ((turn == warp_lanes - 1 || step == steps - 1) && lane <= turn) {
      const i32 own = step - turn + lane;
      out[planes.out_row_start(image, top + own) + sample] =
          T(window.equalized(centres[own], own_below, own_counted));
    }
  }
}
