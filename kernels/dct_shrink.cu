// Shrinking the DCT of the 8x8 block at every position.
//
// A thread block slides 32 adjacent blocks, one per lane, down a strip, eight rows to a round.
// First each warp transforms one of the new rows. Then each warp takes one horizontal frequency
// through the eight steps, with its column of the blocks and of their running sums in registers.
// Last each warp turns one finished row back into pixels.
#include "dct.cuh"
#include "planes.cuh"

constexpr int shrink_threads = 8 * warp_lanes;
constexpr int strip_columns = warp_lanes - 7;
constexpr int strip_rows = 130;  // with the 14 rows around them, whole rounds

template <class F> __device__ __forceinline__ void slide(Pack<F, 8>& window, F entering) {
#pragma unroll
  for (int i = 0; i < 7; ++i) window.at[i] = window.at[i + 1];
  window.at[7] = entering;
}

template <class F> __device__ __forceinline__ F sum_of(const Pack<F, 8>& values) {
  F total = values.at[0];
#pragma unroll
  for (int i = 1; i < 8; ++i) total += values.at[i];
  return total;
}

template <class F>
__device__ __forceinline__ Pack<F, 8> gather(const F* __restrict__ line, const i32* columns) {
  Pack<F, 8> values;
#pragma unroll
  for (int i = 0; i < 8; ++i) values.at[i] = line[columns[i]];
  return values;
}

// Eight values of one lane, a warp's width apart in shared memory.
template <class F> __device__ __forceinline__ Pack<F, 8> read_lane(const F* first) {
  Pack<F, 8> values;
#pragma unroll
  for (int i = 0; i < 8; ++i) values.at[i] = first[i * warp_lanes];
  return values;
}

template <class F> __device__ __forceinline__ void write_lane(F* first, const Pack<F, 8>& values) {
#pragma unroll
  for (int i = 0; i < 8; ++i) first[i * warp_lanes] = values.at[i];
}

// Shrinks a column of coefficients, and returns the sum of its squared gains.
template <bool Guided, class F>
__device__ __forceinline__ F shrink(Pack<F, 8>& column, const Pack<F, 8>& guide, F level,
                                    bool has_constant) {
  [[maybe_unused]] const F scale = 1 / greater(level, F(1e-37));
  F energy = 0;
#pragma unroll
  for (int i = 0; i < 8; ++i) {
    F gain;
    if constexpr (Guided) {
      const F ratio = guide.at[i] * scale;
      gain = 1 - 1 / fma(ratio, ratio, F(1));
    } else {
      gain = fabs(column.at[i]) <= level ? 0 : 1;
    }
    if (i == 0 && has_constant) gain = 1;
    column.at[i] *= gain;
    energy = fma(gain, gain, energy);
  }
  return energy;
}

template <class F, bool Guided>
__global__ void __launch_bounds__(shrink_threads, 1)
    shrink_blocks(const F* __restrict__ samples, const F* __restrict__ guide,
                  const F* __restrict__ deviations, F* __restrict__ out, Planes planes, i32 mapped,
                  F factor) {
  constexpr int line_size = 8 * warp_lanes;
  __shared__ F spectra[(1 + Guided) * 8 * line_size];  // by row, frequency and lane
  __shared__ F row_deviations[line_size], row_weights[line_size];
  __shared__ F energies[2 * line_size];  // two, so that a step needs one barrier
  __shared__ i32 columns[warp_lanes + 7];

  const i64 plane = batch_index();
  if (plane >= planes.images) return;
  const i32 strips = (planes.columns + strip_columns - 1) / strip_columns;
  const i32 top = blockIdx.x / strips * strip_rows, left = blockIdx.x % strips * strip_columns;
  const i32 height = lesser(strip_rows, planes.rows - top);
  const i32 lane = threadIdx.x % warp_lanes, warp = threadIdx.x / warp_lanes;
  F* const own_row = spectra + warp * line_size + lane;
  if (threadIdx.x < warp_lanes + 7) {
    columns[threadIdx.x] = source_index(left + i32(threadIdx.x) - 7, planes.columns, mode_reflect);
  }
  __syncthreads();

  Pack<F, 8> window = {}, guide_window = {}, deviation_window = {}, sums = {}, weights = {};
  F level = deviations[plane] * factor;
  for (i32 first = 0; first < height + 14; first += 8) {
    const i32 row = source_index(top + first + warp - 7, planes.rows, mode_reflect);
    const i64 start = planes.row_start(plane, row);
    write_lane(own_row, Dct<F>::forward(gather(samples + start, columns + lane)));
    if constexpr (Guided) {
      write_lane(own_row + 8 * line_size, Dct<F>::forward(gather(guide + start, columns + lane)));
    }
    if (mapped) row_deviations[threadIdx.x] = sum_of(gather(deviations + start, columns + lane));
    __syncthreads();

#pragma unroll
    for (int step = 0; step < 8; ++step) {
      F* const slot = spectra + step * line_size + threadIdx.x;
      slide(window, *slot);
      if constexpr (Guided) slide(guide_window, slot[8 * line_size]);
      if (mapped) {
        slide(deviation_window, row_deviations[step * warp_lanes + lane]);
        level = sum_of(deviation_window) / 64 * factor;
      }
      if (first + step < 7) continue;  // the first block is not complete yet
      Pack<F, 8> column = Dct<F>::forward(window);
      F* const published = energies + step % 2 * line_size;
      published[threadIdx.x] =
          shrink<Guided>(column, Dct<F>::forward(guide_window), level, warp == 0);
      __syncthreads();

      const F weight = 1 / sum_of(read_lane(published + lane));
      column = Dct<F>::inverse(column);
      slide(sums, F(0));
#pragma unroll
      for (int i = 0; i < 8; ++i) sums.at[i] = fma(column.at[i], weight, sums.at[i]);
      *slot = sums.at[0];  // no later block reaches this row
      slide(weights, weight);
      if (warp == step) row_weights[threadIdx.x] = sum_of(weights);
    }
    __syncthreads();

    const i32 finished = first + warp - 14;
    if (finished < 0 || finished >= height) continue;
    write_lane(own_row, Dct<F>::inverse(read_lane(own_row)));
    __syncwarp();
    if (lane < strip_columns && left + lane < planes.columns) {
      F pixel = 0, weight = 0;
#pragma unroll
      for (int i = 0; i < 8; ++i) {
        pixel += own_row[(7 - i) * warp_lanes + i];
        weight += row_weights[threadIdx.x + i];
      }
      out[planes.row_start(plane, top + finished) + left + lane] = pixel / weight;
    }
    __syncwarp();
  }
}
