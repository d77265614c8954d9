// The minimum or maximum of each window, as the maximum of keys: see
// gpufilt/backends/extreme_keys.py. K is the signed integer of a pixel's size.
#include "epilogues.cuh"
#include "planes.cuh"

constexpr int extreme_threads = 256;

template <class K> struct Coding {
  K flip, negatives, bias, infinity, outside_bits, outside_key, least_key;

  using Held = Register<K>;
  using Wrapping = Choose<sizeof(K) == 8, u64, u32>;

  __device__ __forceinline__ Held encode(Held bits) const {
    if constexpr (sizeof(K) < 4) {
      return bits ^ flip;
    } else {
      return Held(Wrapping((bits < 0 ? bits ^ negatives : bits) ^ flip) + Wrapping(bias));
    }
  }

  __device__ __forceinline__ K decode(Held key) const {
    if constexpr (sizeof(K) < 4) {
      return K(key ^ flip);
    } else {
      const K ordered = K(Wrapping(key) - Wrapping(bias)) ^ flip;
      const K bits = ordered < 0 ? ordered ^ negatives : ordered;
      return (bits & negatives) > infinity ? negatives : bits;
    }
  }
};

struct Column {
  i32 above, rows;  // of the window
  i32 outputs;      // per thread; at most `rows`
};

// A window of one column, by the method of van Herk and of Gil and Werman. A thread walks up its
// column and leaves the suffixes in the output, then walks down and joins each with its prefix.
template <class K>
__global__ void __launch_bounds__(extreme_threads, 2)
    column_extreme(const K* __restrict__ images, K* __restrict__ out, Planes planes,
                   Coding<K> coding, Column window) {
  using Held = Register<K>;
  constexpr int batch = 8;  // loads in flight
  const i64 image = batch_index();
  const i32 width = planes.width();
  const u32 strips = (width + extreme_threads - 1) / extreme_threads;
  const i32 sample = blockIdx.x % strips * extreme_threads + threadIdx.x;
  if (image >= planes.images || sample >= width) return;
  const i32 first = blockIdx.x / strips * window.outputs;
  const i32 outputs = lesser(window.outputs, planes.out_rows - first);
  const K* pixels = images + planes.row_start(image, 0) + sample;
  K* targets = out + planes.out_row_start(image, first) + sample;
  const i32 top = planes.top + first - window.above;
  Held keys[batch], running = coding.least_key;
  // Inside the image nothing branches, so the loads overlap. Rows past an end are not used.
  const auto load_keys = [&](i32 row) {
    if (row >= 0 && row + batch <= planes.rows) {
      const K* at = pixels + i64(row) * width;
#pragma unroll
      for (int i = 0; i < batch; ++i) keys[i] = coding.encode(at[i64(i) * width]);
      return;
    }
#pragma unroll
    for (int i = 0; i < batch; ++i) {
      const i32 source = source_index(row + i, planes.rows, planes.row_mode);
      keys[i] = coding.encode(source < 0 ? coding.outside_bits : pixels[i64(source) * width]);
    }
  };

#pragma unroll 1
  for (i32 index = window.rows - batch; index > -batch; index -= batch) {
    load_keys(top + index);
    K* at = targets + i64(index) * width;
#pragma unroll
    for (int i = batch - 1; i >= 0; --i) {
      running = greater(running, keys[i]);
      if (u32(index + i) < u32(outputs)) at[i64(i) * width] = K(running);
    }
  }
  running = coding.least_key;
#pragma unroll 1
  for (i32 index = 0; index < outputs; index += batch) {
    load_keys(top + window.rows - 1 + index);
    K* at = targets + i64(index) * width;
    Held suffixes[batch];
#pragma unroll
    for (int i = 0; i < batch; ++i) suffixes[i] = index + i < outputs ? at[i64(i) * width] : 0;
#pragma unroll
    for (int i = 0; i < batch; ++i) {
      running = greater(running, keys[i]);
      if (index + i < outputs) at[i64(i) * width] = coding.decode(greater(running, suffixes[i]));
    }
  }
}

[[maybe_unused]] constexpr int cover_outputs = 8;  // per thread

struct Tile {
  i32 width_bits;  // a block's outputs are 2 ^ width_bits to a row
  i32 pitch;
};

// Lets each of the first `count` cells stand for four, in place. A round reads no cell that an
// earlier one writes, so it needs a single barrier.
template <class K>
__device__ __forceinline__ void double_twice(K* cells, i32 count, i32 first, i32 second) {
  using Held = Register<K>;
  constexpr int batch = 8;
#pragma unroll 1
  for (i32 start = 0; start < count; start += batch * extreme_threads) {
    K* own = cells + start + threadIdx.x;
    const i32 left = count - start - i32(threadIdx.x);
    Held keys[batch] = {};
#pragma unroll
    for (int i = 0; i < batch; ++i) {
      if (i * extreme_threads >= left) break;
      const K* at = own + i * extreme_threads;
      const Held near = greater<Held>(at[0], at[first]);
      keys[i] = greater(near, greater<Held>(at[second], at[first + second]));
    }
    __syncthreads();
#pragma unroll
    for (int i = 0; i < batch; ++i) {
      if (i * extreme_threads < left) own[i * extreme_threads] = K(keys[i]);
    }
  }
  __syncthreads();
}

// Any footprint, by the plan of gpufilt/backends/common/covering.py. The tile is in shared memory, and the
// outputs stay in registers from piece to piece.
template <class K, class Epilogue>
__global__ void __launch_bounds__(extreme_threads, 2)
    cover_extreme(const K* __restrict__ images, typename Epilogue::Out* __restrict__ out,
                  Epilogue epilogue, Planes planes, Coding<K> coding, Tile tile,
                  const i32* __restrict__ plan) {
  using Held = Register<K>;
  K* cells = reinterpret_cast<K*>(dynamic_shared);
  const i64 image = batch_index();
  if (image >= planes.images) return;
  const i32 width = planes.width(), tile_width = 1 << tile.width_bits;
  const i32 tile_rows = cover_outputs * extreme_threads >> tile.width_bits;
  const u32 tiles_across = (width + tile_width - 1) >> tile.width_bits;
  const i32 first_row = blockIdx.x / tiles_across * tile_rows;
  const i32 first_sample = blockIdx.x % tiles_across * tile_width;
  const K* pixels = images + planes.row_start(image, 0);

  i32 places[cover_outputs];
  Held best[cover_outputs];
#pragma unroll
  for (int i = 0; i < cover_outputs; ++i) {
    const i32 output = threadIdx.x + i * extreme_threads;
    places[i] = (output >> tile.width_bits) * tile.pitch + (output & (tile_width - 1));
    best[i] = coding.least_key;
  }

  const i32 rows_per_round = extreme_threads / tile.pitch, rest = extreme_threads % tile.pitch;
  for (i32 pieces = *plan++; pieces > 0; --pieces) {
    const i32 top = planes.top + first_row + plan[0], start = first_sample + plan[1];
    const i32 rows = tile_rows + plan[2] - 1;
    i32 count = rows * tile.pitch, steps = plan[3];
    plan += 4;
    const auto stage = [&](auto bits_at) {
      i32 row = top + i32(threadIdx.x) / tile.pitch, across = i32(threadIdx.x) % tile.pitch;
#pragma unroll 4
      for (i32 cell = threadIdx.x; cell < count; cell += extreme_threads) {
        cells[cell] = K(coding.encode(bits_at(row, start + across)));
        across += rest, row += rows_per_round;
        if (across >= tile.pitch) across -= tile.pitch, ++row;
      }
    };
    if (top >= 0 && top + rows <= planes.rows && start >= 0 && start + tile.pitch <= width) {
      stage([&](i32 row, i32 sample) { return pixels[i64(row) * width + sample]; });
    } else {
      stage([&](i32 row, i32 sample) {
        row = source_index(row, planes.rows, planes.row_mode);
        sample = source_sample(sample, planes.columns, planes.channels, planes.column_mode);
        return (row | sample) < 0 ? coding.outside_bits : pixels[i64(row) * width + sample];
      });
    }
    __syncthreads();
    for (; steps > 0; --steps) {
      const i32 first = plan[0], second = plan[1], taps = plan[2];
      count -= first + second;
      if (first) double_twice(cells, count, first, second);
      plan += 3;
#pragma unroll 2
      for (i32 tap = 0; tap < taps; ++tap) {
        const K* box = cells + plan[tap];
#pragma unroll
        for (int i = 0; i < cover_outputs; ++i) best[i] = greater<Held>(best[i], box[places[i]]);
      }
      plan += taps;
    }
    __syncthreads();
  }

#pragma unroll
  for (int i = 0; i < cover_outputs; ++i) {
    const i32 output = threadIdx.x + i * extreme_threads;
    const i32 row = first_row + (output >> tile.width_bits);
    const i32 sample = first_sample + (output & (tile_width - 1));
    if (row < planes.out_rows && sample < width) {
      out[planes.out_row_start(image, row) + sample] = epilogue(K(coding.decode(best[i])));
    }
  }
}
