// Reductions of each plane. A block reduces a piece, always in the same order, to two numbers.
#include "samples.cuh"

// Writes number `which` of each channel. Halving by multiples of 12 keeps the channels apart.
template <class V, class Combine>
__device__ __forceinline__ void reduce_channels(const V (&values)[sweep_places], Pieces pieces,
                                                f64* partials, int which, Combine combine) {
  __shared__ V room[sweep_step];
#pragma unroll
  for (int place = 0; place < sweep_places; ++place) {
    room[threadIdx.x * sweep_places + place] = values[place];
  }
  __syncthreads();
  for (int half = sweep_step / 2; half >= 12; half /= 2) {
    for (int at = threadIdx.x; at < half; at += sweep_threads) {
      room[at] = combine(room[at], room[at + half]);
    }
    __syncthreads();
  }
  const int channels = int(pieces.channels), channel = threadIdx.x;
  if (channel >= channels) return;
  V result = room[channel];
  for (int at = channel + channels; at < 12; at += channels) result = combine(result, room[at]);
  partials[((batch_index() * gridDim.x + blockIdx.x) * channels + channel) * 2 + which] =
      f64(result);
}

template <class T>
__global__ void __launch_bounds__(sweep_threads)
    finite_range(const T* __restrict__ images, const u8* __restrict__ mask, f64* partials,
                 Pieces pieces, T least_value, T most_value) {
  const i64 image = batch_index();
  if (image >= pieces.images) return;
  using V = Register<T>;
  V lows[sweep_places] = {most_value, most_value, most_value, most_value};
  V highs[sweep_places] = {least_value, least_value, least_value, least_value};
  sweep(images + image * pieces.samples + blockIdx.x * pieces.length,
        pieces.marks(mask, image, blockIdx.x), pieces.count(blockIdx.x), [&](int place, V value) {
          if (is_float<T> && value - value != 0) return;
          lows[place] = lesser(value, lows[place]), highs[place] = greater(value, highs[place]);
        });
  reduce_channels(lows, pieces, partials, 0, [](V a, V b) { return lesser(a, b); });
  __syncthreads();
  reduce_channels(highs, pieces, partials, 1, [](V a, V b) { return greater(a, b); });
}

template <class T>
__global__ void __launch_bounds__(sweep_threads)
    power_sums(const T* __restrict__ images, const f64* centres, f64* partials, Pieces pieces,
               i32 order) {
  const i64 image = batch_index();
  if (image >= pieces.images) return;
  f64 origins[sweep_places], sums[sweep_places] = {};
  i32 counts[sweep_places] = {};
#pragma unroll
  for (int place = 0; place < sweep_places; ++place) {
    origins[place] = centres ? centres[image * pieces.channels + pieces.channel(place)] : 0;
  }
  sweep(images + image * pieces.samples + blockIdx.x * pieces.length, nullptr,
        pieces.count(blockIdx.x), [&](int place, T value) {
          if (is_float<T> && value != value) return;
          const f64 distance = f64(value) - origins[place];
          f64 power = distance;
#pragma unroll 1
          for (i32 more = order - 1; more > 0; --more) power *= distance;
          sums[place] += power, ++counts[place];
        });
  reduce_channels(sums, pieces, partials, 0, [](f64 a, f64 b) { return a + b; });
  reduce_channels(counts, pieces, partials, 1, [](i32 a, i32 b) { return a + b; });
}
